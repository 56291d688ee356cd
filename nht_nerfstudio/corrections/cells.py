"""A picture's coordinates, and its division into coarse cells."""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

_CELLS_ON_LONGER_SIDE = 40


@lru_cache(maxsize=16)
def picture_coordinates(height: int, width: int, device: torch.device) -> Tensor:
    """[2, H, W] each pixel's place across and down the picture, from -1 to 1."""
    across, down = ((2 * torch.arange(count, device=device) + 1) / count - 1 for count in (width, height))
    return torch.stack(torch.meshgrid(across, down, indexing="xy"))


def cell_means(planes: Tensor) -> Tensor:
    """[C, H, W] -> [C, rows, columns]. Fine detail cancels in a cell's mean, whether it has been learnt or not."""
    return functional.avg_pool2d(planes, _cell_side(*planes.shape[1:]), ceil_mode=True)


def spread_over_pixels(cells: Tensor, height: int, width: int) -> Tensor:
    """[rows, columns] -> [H, W]"""
    side = _cell_side(height, width)
    return functional.interpolate(cells[None, None], scale_factor=side)[0, 0, :height, :width]


def _cell_side(height: int, width: int) -> int:
    return max(1, min(round(max(height, width) / _CELLS_ON_LONGER_SIDE), height, width))
