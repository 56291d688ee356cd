"""The CUDA back end. Sorting and scans are torch's, and the rest is csrc/cuda."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

_PACKED_VERTICES = 4  # As in csrc/core/args.h.


class CudaEngine:
    """The methods of `_native.Cuda`, queued on the stream that is current when this is made.

    `module` holds that class. It is the package's own, or the emulator's, whose tensors are on the CPU.
    """

    def __init__(self, module: Any, device: torch.device, kind: int) -> None:
        self._card = device if device.type == "cuda" else None
        stream = torch.cuda.current_stream(device).cuda_stream if self._card else 0
        self._kernels = module.Cuda(device.index or 0, stream, kind)
        self.shape_floats: int = self._kernels.shape_floats
        self.feedback_floats: int = self._kernels.feedback_floats

    def __getattr__(self, name: str) -> Callable[..., None]:
        method = getattr(self._kernels, name)

        def on_device(*arguments: Any) -> None:
            with _selecting(self._card):
                method(*arguments)

        return on_device

    def bin(
        self, binned: tuple[Any, ...], max_pairs: int, first_pair_from_tile: Tensor, allocate: Callable[[int], Tensor]
    ) -> Tensor:
        """As `_native.Cpu.bin`. Listing the primitives front to back leaves one stable sort to do, by tile."""
        primitive_from_rank = binned[2].argsort(stable=True)
        ends = torch.empty_like(primitive_from_rank)
        self.list_tiles(binned, primitive_from_rank, ends, None)
        primitive_from_pair = allocate(read_count(ends.sum()))
        pairs = primitive_from_pair.new_empty(2, len(primitive_from_pair))
        self.list_tiles(binned, primitive_from_rank, ends.cumsum(0), pairs)

        tile_from_pair, order = pairs[0].sort(stable=True)
        tiles = torch.arange(len(first_pair_from_tile), dtype=torch.int32, device=ends.device)
        torch.searchsorted(tile_from_pair, tiles, out=first_pair_from_tile)
        return torch.index_select(pairs[1], 0, order, out=primitive_from_pair)

    def photometric(self, arrays: tuple[Any, ...]) -> None:
        image = arrays[0]
        self.__getattr__("photometric")(arrays, image.new_empty(3, *image.shape))


def _selecting(card: torch.device | None) -> AbstractContextManager[Any]:
    return torch.cuda.device(card) if card else nullcontext()


def read_count(count: Tensor) -> int:
    """The one point of a frame at which the host waits for the device."""
    return int(count)


def packed_features(features: Tensor, vertices: int) -> Tensor:
    """[N, F] -> [N, latents, 4] in half precision, so that a kernel fetches a latent of all vertices at once."""
    latents = features.shape[1] // vertices
    if latents * vertices != features.shape[1]:
        raise ValueError(f"features must have a multiple of {vertices} columns, not {features.shape[1]}")
    make = features.new_empty if vertices == _PACKED_VERTICES else features.new_zeros
    packed = make((len(features), latents, _PACKED_VERTICES), dtype=torch.float16)
    packed.narrow(2, 0, vertices).copy_(features.view(len(features), vertices, latents).mT)
    return packed
