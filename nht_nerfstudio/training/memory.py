"""How much of a card's memory training takes, and so how many primitives fit.

The constants bound what tests/cuda/test_memory.py counts. The CPU's kernels need less, and the system can swap.
"""

import torch

from nht_nerfstudio.scene.appearance import Appearance

# CUDA's libraries and the decoder's buffers take this much, and the allocator loses this share to gaps.
_FIXED_BYTES = 300e6
_USABLE_SHARE = 0.8
# At the peak, a primitive's parameters are there this many times: with two moments, and densification's copies.
_COPIES = 6
# Set-up and binning keep this much for each primitive, and this much for each of the tiles that it touches.
_FRAME_BYTES = 500
_PAIR_BYTES = 40
_PAIRS_PER_PRIMITIVE = 12
# A pixel takes this much for each of its channels, and this much for its rays, colours, surface and losses.
_CHANNEL_BYTES = 12
_PIXEL_BYTES = 200


def free_bytes(device: torch.device) -> int | None:
    """Returns what a card has left for this process, with what torch holds but does not use. A CPU has no limit."""
    if device.type != "cuda":
        return None
    free, _ = torch.cuda.mem_get_info(device)
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def counted_bytes(appearance: Appearance, primitives: int, pixels: int) -> int:
    """Returns the most that tensors take, while that many primitives are trained on pictures of that many pixels."""
    parameters = sum(appearance.kind.widths) + 1 + appearance.num_features
    per_primitive = _COPIES * torch.float32.itemsize * parameters + _FRAME_BYTES + _PAIR_BYTES * _PAIRS_PER_PRIMITIVE
    return primitives * per_primitive + pixels * (_PIXEL_BYTES + _CHANNEL_BYTES * appearance.channels)


def needed_bytes(appearance: Appearance, primitives: int, pixels: int) -> float:
    """Returns what must be free for that."""
    return _FIXED_BYTES + counted_bytes(appearance, primitives, pixels) / _USABLE_SHARE


def affordable_primitives(appearance: Appearance, pixels: int, free: float) -> int:
    """Undoes `needed_bytes`. The result may be negative."""
    room = (free - _FIXED_BYTES) * _USABLE_SHARE - counted_bytes(appearance, 0, pixels)
    return int(room / counted_bytes(appearance, 1, 0))
