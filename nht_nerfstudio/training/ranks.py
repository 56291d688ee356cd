"""Training in several processes. With no process group, there is one rank and nothing here does any work."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from nht_nerfstudio.errors import InputError

# If the ranks saw more than this share of the primitives, picking those out costs more than it saves.
MOST_PICKED = 0.7


def rank() -> int:
    return distributed.get_rank() if _in_process_group() else 0


def rank_count() -> int:
    return distributed.get_world_size() if _in_process_group() else 1


def sum_over_ranks(tensors: Sequence[Tensor]) -> None:
    """Replaces each tensor by its sum over the ranks. Every rank ends with the same bits."""
    if rank_count() > 1:
        for tensor, total in zip(tensors, _sums(tensors, torch.float32), strict=True):
            tensor.copy_(total)


def sum_seen_rows_over_ranks(gradients: Sequence[Tensor], seen: Tensor) -> None:
    """Sums the primitives' gradients [N, ...] over the ranks. They are nearly all of the bytes, so this sends fewer.

    They travel as bfloat16, which has the range of float32 and more digits than Adam needs. Only the rows travel that
    some rank saw. `seen` [N] is 0 for the others, whose gradients are 0, and must be the same on all ranks.
    """
    if rank_count() == 1:
        return
    is_old_gloo = distributed.get_backend() == "gloo" and torch.__version__ < "2.6"  # It may not know bfloat16.
    dtype = torch.float32 if is_old_gloo else torch.bfloat16
    rows = seen.nonzero()[:, 0]
    if len(rows) > MOST_PICKED * len(seen):
        for gradient, total in zip(gradients, _sums(gradients, dtype), strict=True):
            gradient.copy_(total)
    elif len(rows) > 0:
        picked = [gradient.index_select(0, rows) for gradient in gradients]
        for gradient, total in zip(gradients, _sums(picked, dtype), strict=True):
            gradient.index_copy_(0, rows, total.float())


def steps_for_ranks(steps: int, count: int) -> int:
    """Returns the steps in which so many ranks see as many photos as one rank does in `steps`."""
    return math.ceil(steps / count)


def settings_for_ranks(settings: Mapping[str, Any], count: int) -> dict[str, Any]:
    """Returns a recipe's settings for steps that each take `count` photos.

    The rates grow as the square root of that, and Adam's moments remember as many photos as before. That is the rule of
    On Scaling Up 3D Gaussian Splatting Training (https://arxiv.org/abs/2406.18533).
    The decays keep their strength for each photo.
    """
    scaled = {name: value * math.sqrt(count) for name, value in settings.items() if name.endswith("_lr")}
    betas = tuple(beta**count for beta in settings["adam_betas"])
    scaled |= {
        name: 1 - (1 - value) ** count for name, value in settings.items() if name.endswith("_decay") and count > 1
    }
    return {**settings, **scaled, "adam_betas": betas}


def max_over_ranks(tensor: Tensor) -> None:
    """Replaces the tensor by its largest values over the ranks."""
    if rank_count() > 1:
        _reduce(tensor, distributed.ReduceOp.MAX)


def _in_process_group() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def _sums(tensors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Sums the tensors in one message of that type."""
    sizes = [tensor.numel() for tensor in tensors]
    message = tensors[0].new_empty(sum(sizes), dtype=dtype)
    parts = [part.view_as(tensor) for part, tensor in zip(message.split(sizes), tensors, strict=True)]
    for part, tensor in zip(parts, tensors, strict=True):
        part.copy_(tensor)
    _reduce(message, distributed.ReduceOp.SUM)
    return parts


def _reduce(tensor: Tensor, operation: distributed.ReduceOp.RedOpType) -> None:
    try:
        distributed.all_reduce(tensor, operation)
    except RuntimeError as error:
        this_rank = rank()
        if distributed.get_backend() == "gloo":  # Its threads may abort the process if Python exits under them.
            distributed.destroy_process_group()
        raise InputError(
            f"Rank {this_rank} has lost touch with another process of this run ({error}). "
            "See what that one printed, then go on with --load-dir."
        ) from None
