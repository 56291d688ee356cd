"""Photos at low resolution, in which a 3D point can be looked up whatever the camera model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.render.ray_grid import RayGrid, View

# A thumbnail's longer side has at most this many pixels.
_SIDE = 200
# Cameras look inwards if their axes and their positions have this correlation.
_MIN_TURNING = 0.8


class Points(NamedTuple):
    """Seed points in the scene's coordinates."""

    positions: Tensor
    """[P, 3]"""
    colours: Tensor
    """[P, 3] from 0 to 1."""

    @classmethod
    def joined(cls, parts: Sequence[Points]) -> Points:
        empty = [torch.empty(0, 3)]
        positions = torch.cat(empty + [part.positions for part in parts])
        return cls(positions, torch.cat(empty + [part.colours for part in parts]))

    def rows(self, selection: Tensor) -> Points:
        return Points(self.positions[selection], self.colours[selection])


class Thumbnail:
    """A photo at low resolution, on the CPU. Its tensors have one row for each pixel, in row-major order.

    Args:
        view: The whole photo's rays and pose.
        pixels: uint8 [H, W, 3], or [H, W, 4] with alpha.
        mask: bool [H, W], false where the photo tells nothing.
        silhouette: [H, W], 1 where the photo shows a surface and 0 where it shows none, if that is known.
    """

    def __init__(
        self, view: View, pixels: Tensor, mask: Tensor | None = None, silhouette: Tensor | None = None
    ) -> None:
        self.stride = stride = math.ceil(max(pixels.shape[:2]) / _SIDE)
        """A pixel of the thumbnail is a square of so many of the photo's a side."""
        self._photo_size = pixels.shape[:2]
        top, left = (min(stride // 2, side - 1) for side in pixels.shape[:2])
        self._ray_grid = view.ray_grid.subgrid(stride, top, left)
        self.height = self._ray_grid.height
        self.width = self._ray_grid.width
        self.pose = view.camera_to_world.cpu()
        self.pixel_angle = self._ray_grid.pixel_angle * stride

        planes = pixels.cpu().permute(2, 0, 1).float() / 255
        self.colours = self._reduced(planes[:3]).flatten(1).T
        """[pixels, 3]"""
        self.is_known = self._ray_grid.has_ray.cpu().flatten()
        """[pixels] whether a pixel has a ray and is in the photo's mask."""
        if mask is not None:
            self.is_known &= mask[top::stride, left::stride].cpu().flatten()
        self.is_solid = self.is_known.clone()
        """[pixels] whether a pixel surely shows a surface."""
        self.is_empty = torch.zeros_like(self.is_known)
        """[pixels] whether a pixel surely shows none: all of it is transparent, or is the photo's plain backdrop."""
        if silhouette is not None:
            share = self._reduced(silhouette.cpu()[None])[0]
            if len(planes) == 3:  # What a backdrop's outline encloses may be a highlight or a shadow of its colour.
                share += torch.from_numpy(binary_fill_holes(share.numpy() > 0)) & (share == 0)
            share = share.flatten()
            self.is_solid &= share > 0.5
            self.is_empty = self.is_known & (share < 0.01)

    def distances_from(self, z_depths: Tensor) -> Tensor:
        """Turns a map [h, w] of depths along the camera's axis, over the whole picture, into distances [pixels]."""
        rows, columns = (
            ((torch.arange(own) + 0.5) * self.stride / whole * theirs).long().clamp(max=theirs - 1)
            for own, whole, theirs in zip((self.height, self.width), self._photo_size, z_depths.shape, strict=True)
        )
        return (z_depths[rows][:, columns] / -self._ray_grid.directions[2].cpu()).flatten()

    @cached_property
    def directions(self) -> Tensor:
        """[pixels, 3] the unit direction of each pixel's ray, in the world."""
        return self._ray_grid.directions.cpu().flatten(1).T @ self.pose[:, :3].T

    @property
    def is_central(self) -> bool:
        """Whether all rays start at one point. Only then can points be looked up."""
        return self._ray_grid.origins is None

    @property
    def position(self) -> Tensor:
        return self.pose[:, 3]

    def rays(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the origins and the directions of those pixels' rays, each [P, 3] in the world."""
        rotation = self.pose[:, :3]
        directions = self._ray_grid.directions.cpu().flatten(1).T[pixels] @ rotation.T
        if self._ray_grid.origins is None:
            return self.position.expand_as(directions), directions
        return self._ray_grid.origins.cpu().flatten(1).T[pixels] @ rotation.T + self.position, directions

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the pixel in which each of the points [P, 3] shows, and whether it is a known pixel of the photo."""
        pose = self.pose.to(points)
        pixels = _pixel_table(self._ray_grid).look_up((points - pose[:, 3]) @ pose[:, :3])
        return pixels, (pixels >= 0) & self.is_known.to(points.device)[pixels]

    def locate(self, points: Tensor) -> Tensor:
        """Returns [P, 2] the column and row at which the points [P, 3] show, to a fraction of a pixel.

        Pixel centres are at whole numbers. A point that lies well outside the picture gets NaN.
        """
        return _pixel_table(self._ray_grid).locate((points - self.position) @ self.pose[:, :3])

    def random_solid_pixels(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws at most `count` different pixels."""
        solid = self.is_solid.nonzero()[:, 0]
        return solid[torch.randperm(len(solid), generator=generator)[:count]]

    def _reduced(self, planes: Tensor) -> Tensor:
        """Averages the square of `stride` pixels a side round each of the thumbnail's rays."""
        means = functional.avg_pool2d(planes, self.stride, ceil_mode=True)
        return means[:, : self.height, : self.width]


def nearest_views(poses: Tensor, unit: float, count: int) -> Tensor:
    """[V, 3, 4] -> [V, count]: for each camera, the others that are nearest to it in position and direction."""
    places = torch.cat([poses[..., 3] / unit, poses[..., 2]], dim=1)
    return torch.cdist(places, places).fill_diagonal_(-1).argsort(dim=1, stable=True)[:, 1 : 1 + count]


def looks_inwards(poses: Tensor) -> bool:
    """Tells whether the cameras [V, 3, 4] stand round a subject and face it, and not along a way or round a room."""
    offsets = poses[:, :, 3] - poses[:, :, 3].mean(0)
    axes = poses[:, :, 2] - poses[:, :, 2].mean(0)
    turning = (offsets * axes).sum() / (offsets.norm() * axes.norm()).clamp(min=1e-12)
    return bool(turning > _MIN_TURNING)


class _PixelTable:
    """Inverts a ray grid: a table over the directions in the camera's frame that holds the nearest pixel, or -1."""

    _CELLS = 2 * _SIDE

    def __init__(self, ray_grid: RayGrid) -> None:
        self._ray_grid = ray_grid
        pixels = ray_grid.has_ray.cpu().flatten().nonzero()[:, 0]
        angles = _angles(ray_grid.directions.cpu().flatten(1).T[pixels])
        self._low = angles.amin(0)
        self._size = angles.amax(0) - self._low + 1e-6
        centres = (torch.arange(self._CELLS) + 0.5) / self._CELLS
        cells = self._low + self._size * torch.cartesian_prod(centres, centres)
        gaps, nearest = map(torch.from_numpy, KDTree(angles.numpy()).query(cells.numpy()))
        is_covered = gaps < 2 * self._size.max() / max(ray_grid.height, ray_grid.width)
        table = pixels[nearest].where(is_covered, -1).view(self._CELLS, self._CELLS)
        self._table = functional.pad(table, (1, 1, 1, 1), value=-1)

    def look_up(self, vectors: Tensor) -> Tensor:
        return self._nearest(_angles(vectors))

    def locate(self, vectors: Tensor) -> Tensor:
        angles = _angles(vectors)
        maps = self._local_maps[self._nearest(angles)]
        return maps[..., 2].addcmul(maps[..., 0], angles[:, :1]).addcmul_(maps[..., 1], angles[:, 1:])

    def _nearest(self, angles: Tensor) -> Tensor:
        cells = (angles - self._low.to(angles)) * (self._CELLS / self._size.to(angles)) + 1
        rows, columns = cells.nan_to_num_(0).clamp_(0, self._CELLS + 1).long().T
        return self._table.to(angles.device)[rows, columns]

    @cached_property
    def _local_maps(self) -> Tensor:
        """[pixels + 1, 2, 3] the affine map from angles to column and row round each pixel. The last is NaN."""
        height, width = self._ray_grid.height, self._ray_grid.width
        maps = torch.full((height * width + 1, 2, 3), math.nan)
        if min(height, width) < 2:
            return maps
        angles = _angles(self._ray_grid.directions.cpu().flatten(1).T)
        down, across = torch.gradient(angles.view(height, width, 2), dim=(0, 1))
        slopes = torch.linalg.inv_ex(torch.stack([across, down], dim=3).flatten(0, 1)).inverse
        places = torch.cartesian_prod(torch.arange(height), torch.arange(width)).flip(1)
        maps[:-1] = torch.cat([slopes, places[..., None] - slopes @ angles[..., None]], dim=2)
        return maps


# Photos with the same intrinsics share their ray grid, and so their table.
_pixel_table = lru_cache(maxsize=128)(_PixelTable)


def _angles(vectors: Tensor) -> Tensor:
    """[P, 3] -> [P, 2]: the angle from the camera's axis, times the unit vector towards that side."""
    sideways = (vectors[:, 0].square() + vectors[:, 1].square()).sqrt()
    return vectors[:, :2] * (sideways.atan2(-vectors[:, 2]) / sideways.clamp(min=1e-12))[:, None]
