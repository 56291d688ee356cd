"""A fitted picture as a function of the plane."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.kernels import interpolate
from nht_nerfstudio.image.mesh import Lattice, Mesh, grid_points

_POINTS_AT_ONCE = {"cpu": 1 << 16, "cuda": 1 << 21}


def points_at_once(device: torch.device) -> int:
    """Few enough for the CPU's cache, or enough to fill a card."""
    return _POINTS_AT_ONCE[device.type]


class Texture(NamedTuple):
    lattice: Lattice
    mesh: Mesh
    features: Tensor
    """[V, latents]"""
    decoder: Decoder
    weights: Tensor

    def bands(self, x: Tensor, y: Tensor, multiple: int = 1) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Draws the grid of these columns and rows, in pixels from the top left corner, a multiple of rows at a time.

        Yields the rows, the patches [P] that their points are in, and their values [channels, rows, columns] in [0, 1].
        """
        knots = self.mesh.knots(self.features)
        for rows, points in self._points(x, y, multiple):
            patches = self.mesh.locate(points)
            values = self.decoder(self.weights, interpolate(knots, self.mesh.corners, points, patches)).clamp_(0, 1)
            yield rows, patches, values.view(len(values), -1, len(x))

    def pixel_points(self) -> Iterator[tuple[slice, Tensor]]:
        """`pixel_bands` without the values."""
        return self._points(centres(self.lattice.width), centres(self.lattice.height), 1)

    def _points(self, x: Tensor, y: Tensor, multiple: int) -> Iterator[tuple[slice, Tensor]]:
        device, (per_column, per_row) = self.features.device, self.lattice.units_per_pixel
        x, y = (x * per_column).float().to(device), (y * per_row).float().to(device)
        count = multiple * max(1, points_at_once(device) // (multiple * len(x)))
        for first in range(0, len(y), count):
            yield slice(first, first + count), grid_points(x, y[first : first + count])

    def pixel_bands(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """`bands` at the centres of the picture's pixels."""
        return self.bands(centres(self.lattice.width), centres(self.lattice.height))

    def draw(self) -> Tensor:
        """[channels, height, width]"""
        picture = self.features.new_empty(self.decoder.channels, self.lattice.height, self.lattice.width)
        for rows, _, values in self.pixel_bands():
            picture[:, rows] = values
        return picture


def centres(count: int, start: float = 0.0, length: float | None = None) -> Tensor:
    """Of `count` equal parts of a stretch, which are of length 1 by default."""
    return start + (torch.arange(count, dtype=torch.float64) + 0.5) * ((length or count) / count)
