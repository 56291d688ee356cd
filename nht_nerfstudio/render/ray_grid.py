"""A camera as the rasteriser sees it: a ray per pixel, and a tree of cones that bound those rays."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.cone_tree import build_cone_tree, empty_cone_tree, lengths
from nht_nerfstudio.render.kernel_args import CentreLimits, ConeTree, RayGridArgs, Rays
from nht_nerfstudio.render.native import build_ray_grid

MIN_CENTRE_DEPTH = 0.01  # The authors' near plane.


class _Subgrid(NamedTuple):
    stride: int
    top: int
    left: int


class RayGrid:
    """The rays of an image in the camera's own frame, which looks along -z. One ray grid serves every pose.

    Args:
        directions: [3, H, W] unit vectors. A pixel whose direction is zero or not finite has no ray.
        origins: [3, H, W], or None if all rays start at the camera's centre.
        wide: Whether to blend in the order of distance from the camera, not of depth along its axis.
        pitch: The angle between neighbouring rays, and the distance between their origins. Together they give the
            size of a pixel at any distance. By default they are those at the image's centre.
        complete: Whether every pixel has a ray, if that is known.
    """

    def __init__(
        self,
        directions: Tensor,
        origins: Tensor | None = None,
        wide: bool = False,
        pitch: tuple[float, float] | None = None,
        complete: bool | None = None,
    ) -> None:
        finite = directions.isfinite().all(0)
        if origins is not None:
            finite &= origins.isfinite().all(0)
        self.directions = directions.where(finite, 0).float().contiguous()
        self.origins = None if origins is None else origins.where(finite, 0).float().contiguous()
        self.wide = wide
        self.centre_limits = None if wide else CentreLimits(MIN_CENTRE_DEPTH)
        """The authors' code drops a primitive whose centre is outside these. A pinhole's picture narrows them."""
        self.height, self.width = directions.shape[1:]
        if pitch is None:
            pitch = _pitch(self.directions), _pitch(self.origins)
        self.pixel_angle, self.pixel_size = pitch
        self.complete = bool(self.has_ray.all()) if complete is None else complete
        tree, self.tiles = build_cone_tree(self.rays)
        self.cones = tree.cones
        self.children = tree.children
        self._subgrids: dict[_Subgrid, RayGrid] = {}

    @property
    def rays(self) -> Rays:
        return Rays(directions=self.directions, origins=self.origins)

    @property
    def tree(self) -> ConeTree:
        return ConeTree(cones=self.cones, children=self.children)

    @property
    def has_ray(self) -> Tensor:
        """[H, W] whether each pixel has a ray. The corners of a fisheye's image may have none."""
        return self.directions.any(0)

    def restrict(self, mask: Tensor | None) -> Tensor | None:
        """Returns the pixels of a mask [H, W] that have a ray. None stands for all pixels."""
        if self.complete:
            return mask
        return self.has_ray if mask is None else self.has_ray & mask

    def to(self, device: torch.device) -> RayGrid:
        moved = copy(self)
        moved.directions = self.directions.to(device)
        moved.origins = None if self.origins is None else self.origins.to(device)
        moved.cones = self.cones.to(device)
        moved.children = self.children.to(device)
        moved._subgrids = {}
        return moved

    def subgrid(self, stride: int, top: int, left: int) -> RayGrid:
        """Returns the ray grid of pixels [top::stride, left::stride]. The subgrids of the latest stride are cached."""
        if stride == 1:
            return self
        key = _Subgrid(stride, top, left)
        if key not in self._subgrids:
            directions = self.directions[:, top::stride, left::stride]
            origins = None if self.origins is None else self.origins[:, top::stride, left::stride]
            part = RayGrid(directions, origins, self.wide, (self.pixel_angle, self.pixel_size), self.complete)
            part.centre_limits = self.centre_limits
            kept = {other: ray_grid for other, ray_grid in self._subgrids.items() if other.stride == stride}
            self._subgrids = {**kept, key: part}
        return self._subgrids[key]

    def with_rays(self, rays: Rays) -> RayGrid:
        """Returns a grid of the same camera with other rays, whose directions are unit vectors or zero."""
        _, height, width = rays.directions.shape
        tree, tiles = empty_cone_tree(height, width, rays.directions.device)
        build_ray_grid(RayGridArgs(rays, tree))
        return _BuiltRayGrid(self, rays, tree, tiles)


class InterpolatedRayGrid(RayGrid):
    """Keeps only a coarse grid of rays, and has no use but `subgrid`, which interpolates between them.

    A capture in which each photo has its own intrinsics has more rays than fit in memory, and nerfstudio takes many
    steps' time to make those of one photo.

    Args:
        coarse: The rays at pixels 0, `step`, 2 * `step` and so on, to past the last pixel.
    """

    def __init__(self, coarse: RayGrid, step: int, height: int, width: int) -> None:
        self.height = height
        self.width = width
        self.wide = coarse.wide
        self.centre_limits = coarse.centre_limits
        self.complete = coarse.complete
        self.pixel_angle = coarse.pixel_angle / step
        self.pixel_size = coarse.pixel_size / step
        self._step = step
        self._coarse = Rays(coarse.directions.where(coarse.has_ray, torch.nan), coarse.origins)

    def subgrid(self, stride: int, top: int, left: int) -> RayGrid:
        coarse = self._coarse
        size = len(range(top, self.height, stride)), len(range(left, self.width, stride))
        directions = coarse.directions.new_empty(3, *size)
        rays = Rays(directions, origins=None if coarse.origins is None else torch.empty_like(directions))
        tree, tiles = empty_cone_tree(*size, directions.device)
        build_ray_grid(RayGridArgs(rays, tree, coarse, self._step, stride, top, left))
        return _BuiltRayGrid(self, rays, tree, tiles)


class _BuiltRayGrid(RayGrid):
    """Some pixels of a `whole` grid, whose rays and tree a kernel has made."""

    def __init__(self, whole: RayGrid, rays: Rays, tree: ConeTree, tiles: int) -> None:
        self.directions, self.origins = rays
        self.height, self.width = rays.directions.shape[1:]
        self.cones, self.children = tree
        self.tiles = tiles
        self.wide = whole.wide
        self.centre_limits = whole.centre_limits
        self.complete = whole.complete
        self.pixel_angle = whole.pixel_angle
        self.pixel_size = whole.pixel_size
        self._subgrids = {}


@dataclass(frozen=True)
class View:
    """A ray grid, placed in the world."""

    ray_grid: RayGrid
    camera_to_world: Tensor
    """[3, 4] a rigid pose."""

    def pixel_footprints(self, points: Tensor) -> Tensor:
        """[N, 3] -> [N]: the width of a pixel at each point's distance, in world units."""
        distances = (points - self.camera_to_world.detach()[:, 3]).norm(dim=1)
        return self.ray_grid.pixel_angle * distances + self.ray_grid.pixel_size


def _pitch(vectors: Tensor | None) -> float:
    """Returns the distance between the vectors [3, H, W] of two pixels at the centre, along the image's longer side."""
    if vectors is None:
        return 0.0
    height, width = vectors.shape[1:]
    line = vectors[:, height // 2] if width >= height else vectors[:, :, width // 2]
    middle = line.shape[1] // 2
    return float(lengths(line[:, middle] - line[:, middle - 1]))
