"""A ray tracer for open worlds of many shapes. Shadows come from a grid that is computed once, which keeps it fast."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nht_nerfstudio.demo.shapes import Box, Shape, Solid, Sphere
from nht_nerfstudio.demo.tracer import RAY_OFFSET, Hits, Surface, sample_bilinear
from nht_nerfstudio.demo.vectors import Array, Triple, column, dot, normalize

NOTHING = 255
"""This is the id of a ray that hits no surface."""

_SHININESS = 70
_GRID_CELLS = 80  # The grid of shade has this many cells along its longest side. The lengths below are in cells.
_OCCLUSION_REACH = 6
_SHADOW_BLUR = 1.0
_SHADE_OFFSET = 1.2  # A surface reads the grid this far in front of itself, clear of its own shadow.
_UNIT_SPHERE = Sphere((0, 0, 0), 1)


class Lamp(NamedTuple):
    position: Triple
    color: Triple
    reach: float
    """The light falls to a half at this distance."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Surfaces under lamps, before a backdrop that is infinitely far away. The first lamp casts the shadows."""

    surfaces: tuple[Surface, ...]
    bounds: Box
    """Shadows are computed within this box."""
    lamps: tuple[Lamp, ...]
    ambient_color: Triple
    backdrop: Array
    """[3, H, W] float32, linear. It spans all directions: the zenith is at its top, and +x is in its middle."""

    def cast(self, origins: Array, directions: Array) -> Hits:
        """Finds the first surface on each ray. The directions are unit vectors, and the origins may be [3, 1]."""
        ids = np.full(directions.shape[1], NOTHING, dtype=np.uint8)
        nearest = np.full(directions.shape[1], np.inf, dtype=directions.dtype)
        for index, surface in enumerate(self.surfaces):
            rays, distances = _hits(surface.shape, origins, directions)
            closer = distances < nearest[rays]
            rays = rays[closer]
            ids[rays] = index
            nearest[rays] = distances[closer]
        return Hits(ids, nearest)

    def radiance(self, origins: Array, directions: Array, backdrop_turn: float = 0, bounces: int = 1) -> Array:
        """Returns the [3, N] colours that rays see. The backdrop is turned about z by `backdrop_turn` of a circle."""
        ids, distances = self.cast(origins, directions)
        colors = np.empty_like(directions)
        for index in np.flatnonzero(np.bincount(ids)):
            rays = np.flatnonzero(ids == index)
            incoming = directions.take(rays, axis=1)
            if index == NOTHING:
                _, u, v = _UNIT_SPHERE.chart(incoming)
                seen = sample_bilinear(self.backdrop, (u - backdrop_turn) % 1, v)
            else:
                points = _select(origins, rays) + incoming * distances[rays]
                seen = self._shade(self.surfaces[index], points, incoming, backdrop_turn, bounces)
            for channel, values in zip(colors, seen, strict=True):
                channel[rays] = values
        return colors

    def _shade(self, surface: Surface, points: Array, incoming: Array, backdrop_turn: float, bounces: int) -> Array:
        normals, u, v = surface.shape.chart(points)
        cells = (points - column(self.bounds.low)) / self._cell + _SHADE_OFFSET * normals
        shade = ndimage.map_coordinates(self._shade_grid, cells, order=1, mode="nearest")

        light = column(self.ambient_color) * (0.85 + 0.15 * normals[2])
        for lamp in self.lamps:
            to_lamp = column(lamp.position) - points
            squared = dot(to_lamp, to_lamp)
            facing = np.maximum(dot(normals, to_lamp), 0) / np.sqrt(squared)
            light += column(lamp.color) * (facing / (1 + squared / lamp.reach**2))
        is_plain = surface.texture.shape[1:] == (2, 2) and not np.ptp(surface.texture, axis=(1, 2)).any()
        albedo = surface.texture[:, 0, :1] if is_plain else sample_bilinear(surface.texture, u, v)
        diffuse = albedo * light * shade
        if surface.gloss == 0 or bounces == 0:
            return diffuse

        cosine = -dot(incoming, normals)
        mirrored = normalize(incoming + 2 * cosine * normals)
        reflection = self.radiance(points + RAY_OFFSET * normals, mirrored, backdrop_turn, bounces - 1)
        # This is Schlick's approximation of the Fresnel term.
        fresnel = surface.gloss + (1 - surface.gloss) * (1 - cosine) ** 5
        colors = diffuse + fresnel * (reflection - diffuse)
        for lamp in self.lamps:
            alignment = dot(mirrored, normalize(column(lamp.position) - points))
            colors += column(lamp.color) * (shade * np.maximum(alignment, 0.5) ** _SHININESS)
        return colors

    @cached_property
    def _cell(self) -> float:
        return float(np.subtract(self.bounds.high, self.bounds.low).max() / _GRID_CELLS)

    @cached_property
    def _shade_grid(self) -> Array:
        """[X, Y, Z] the share of the light that shadows and nearby surfaces leave at each point of the bounds."""
        counts = np.ceil(np.subtract(self.bounds.high, self.bounds.low) / self._cell).astype(int) + 1
        points = column(self.bounds.low) + self._cell * np.indices(tuple(counts), dtype=np.float32).reshape(3, -1)
        lamp = column(self.lamps[0].position)
        directions = normalize(points - lamp)
        ranges = dot(points - lamp, directions)
        lit = np.ones(points.shape[1], dtype=np.float32)
        exposed = np.ones_like(lit)
        for shape in (surface.shape for surface in self.surfaces if isinstance(surface.shape, Solid)):
            rays, distances = _hits(shape, lamp, directions)
            lit[rays[distances < ranges[rays]]] = 0
            reach = min(_OCCLUSION_REACH * self._cell, shape.bounding_radius)
            exposed *= 1 - 0.25 * np.maximum(1 - shape.distance(points) / reach, 0) ** 2
        return ndimage.gaussian_filter((exposed * (0.6 + 0.4 * lit)).reshape(counts), _SHADOW_BLUR)


def _hits(shape: Shape, origins: Array, directions: Array) -> tuple[Array, Array]:
    """Returns the indices of the rays that hit a shape, and their distances to it."""
    candidates = None
    if isinstance(shape, Solid):
        # Only the rays that meet a solid's bounding sphere need the full test.
        offsets = column(shape.centre) - origins
        tangents = np.sqrt(np.maximum(dot(offsets, offsets) - 1.01 * shape.bounding_radius**2, 0))
        candidates = np.flatnonzero(dot(offsets, directions) >= np.where(tangents > 0, tangents, -np.inf))
        if candidates.size == 0:
            return candidates, directions[0, :0]
        origins, directions = _select(origins, candidates), directions.take(candidates, axis=1)
    # The arithmetic of a miss passes through NaN and infinity.
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = shape.intersect(origins, directions)
    rays = np.flatnonzero(distances < np.inf)
    return rays if candidates is None else candidates[rays], distances[rays]


def _select(origins: Array, rays: Array) -> Array:
    """Returns the origins of some rays. An origin that all rays share stays [3, 1]."""
    return origins if origins.shape[1] == 1 else origins.take(rays, axis=1)
