"""A Delaunay mesh that fills a rectangle, and the lattice that its vertices are stored on."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio import _mesh
from nht_nerfstudio.image import kernels

_CELLS_PER_TRIANGLE = 2  # In the grid of hints.
_COARSER = 4  # Each grid of hints is found from one with cells this many times as wide.


class Lattice(NamedTuple):
    """The mesh's coordinates run from 0 to `columns` and `rows`, from one edge of the picture to the other."""

    width: int
    height: int
    columns: int
    rows: int

    @property
    def extent(self) -> tuple[int, int]:
        return self.columns, self.rows

    @property
    def units_per_pixel(self) -> tuple[float, float]:
        return self.columns / self.width, self.rows / self.height


class Mesh:
    """The triangulation of `points`, which are int32 [V, 2] in units of 1 / `fineness`, and include the corners.

    Of points that coincide, all but one have no neighbours. The tensors are on the device of `points`.
    """

    def __init__(self, points: Tensor, fineness: int = 1) -> None:
        on_host, count = points.cpu().contiguous(), len(points)
        corners, across = on_host.new_empty(2, 2 * count, 3)
        starts, members = on_host.new_empty(count + 1), on_host.new_empty(6 * count)
        triangles = _mesh.triangulate(on_host, corners, across, (starts, members))
        self.points = points
        self.positions = points / fineness
        self.corners = corners[:triangles].to(points.device)
        """[T, 3] with positive area."""
        self.across = across[:triangles].to(points.device)
        """[T, 3] the triangle opposite each corner, or -1."""
        self.rings = starts.to(points.device), members[: starts[-1]].to(points.device)

    def __len__(self) -> int:
        return len(self.points)

    def locate(self, points: Tensor) -> Tensor:
        """[2, P] -> [P] the patch that holds each point. Its triangle is patch // 3."""
        return self._walk(*self._hints, points)

    def knots(self, features: Tensor, positions: Tensor | None = None) -> Tensor:
        """`positions` is for a copy of the mesh's own that takes a gradient."""
        return kernels.make_knots(self.positions if positions is None else positions, features, self.rings)

    def field(self, knots: Tensor, points: Tensor) -> Tensor:
        """[2, P] -> [L, P]"""
        return kernels.interpolate(knots, self.corners, points, self.locate(points))

    @cached_property
    def edges(self) -> tuple[Tensor, Tensor]:
        """The two ends of each edge, in both directions."""
        return torch.repeat_interleave(self.rings[0].diff().long()), self.rings[1].long()

    @cached_property
    def stars(self) -> Tensor:
        """int64 [V] twice the area of each vertex's triangles, in the units of `points`."""
        a, b, c = (self.points.index_select(0, corner).long() for corner in self.corners.T.contiguous())
        (ux, uy), (vx, vy) = (b - a).T, (c - a).T
        return self.sum_at_vertices(ux * vy - uy * vx)

    def sum_at_vertices(self, by_triangle: Tensor) -> Tensor:
        return by_triangle.new_zeros(len(self)).index_add_(0, self.corners.flatten(), by_triangle.repeat_interleave(3))

    @cached_property
    def _hints(self) -> tuple[Tensor, float]:
        """The patch at the centre of each cell of a grid, and the cells per unit."""
        width, height = self.positions.T.contiguous().amax(1).tolist()
        finest = math.sqrt(_CELLS_PER_TRIANGLE * len(self.corners) / (width * height))
        hints, density = self.corners.new_zeros(1, 1), 0.0
        for level in reversed(range(max(1, int(math.log(finest * max(width, height), _COARSER))))):
            finer = finest / _COARSER**level
            x, y = (
                ((torch.arange(math.ceil(side * finer), device=hints.device) + 0.5) / finer).clamp(max=side)
                for side in (width, height)
            )
            hints, density = self._walk(hints, density, grid_points(x, y)).view(len(y), len(x)), finer
        return hints, density

    def _walk(self, hints: Tensor, density: float, points: Tensor) -> Tensor:
        patches = hints.new_empty(points.shape[1])
        with kernels.kernels_for(points) as native:
            native.locate(self.positions, self.corners, self.across, hints, density, points.contiguous(), patches)
        return patches


def grid_points(x: Tensor, y: Tensor) -> Tensor:
    """[2, len(y) * len(x)], row by row."""
    return torch.stack(torch.meshgrid(x, y, indexing="xy")).flatten(1)
