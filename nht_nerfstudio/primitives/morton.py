"""The Morton order, in which points that are close in a list are mostly close in space."""

import torch
from torch import Tensor

_BITS = 10


def morton_order(points: Tensor) -> Tensor:
    """Returns the indices that sort the points [P, 3] by their Morton codes within their bounding cube."""
    points = points.nan_to_num(0, 0, 0)
    points = points - points.amin(0)
    cells = (points / points.max().clamp(min=1e-20) * (2**_BITS - 1)).long()
    codes = torch.zeros_like(cells[:, 0])
    for bit in range(_BITS):
        for axis in range(3):
            digit = (cells[:, axis] >> bit) & 1
            codes |= digit << (3 * bit + axis)
    return codes.argsort(stable=True)


def neighbourly_order(points: Tensor) -> Tensor:
    """Returns the Morton order of the points' ranks along each axis. Unlike coordinates, ranks have no far outliers."""
    return morton_order(points.nan_to_num(0, 0, 0).argsort(dim=0, stable=True).argsort(dim=0).float())
