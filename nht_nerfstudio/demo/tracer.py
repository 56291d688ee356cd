"""A small ray tracer, with soft shadows, ambient occlusion and glossy reflections."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nht_nerfstudio.demo.shapes import Shape, Solid
from nht_nerfstudio.demo.vectors import Array, Triple, column, dot, normalize

RAY_OFFSET = 1e-3  # Secondary rays start this far off their surface, beyond float32's error.
_SHININESS = 90
_OCCLUSION_REACH = 0.45  # A solid dims the ambient light on whatever is within this distance of it.


class Hits(NamedTuple):
    """The first surface on each ray."""

    ids: Array
    """The ids are uint8 indices into `World.surfaces`."""
    distances: Array
    """The distances are measured along the rays."""


@dataclass(frozen=True, eq=False)
class Surface:
    name: str
    shape: Shape
    texture: Array
    """[3, H, W] float32, linear."""
    gloss: float = 0.0
    """The surface mirrors this share of the light when it is seen head on. A matt surface has 0."""


@dataclass(frozen=True)
class World:
    """A closed room with convex solids in it, under one lamp."""

    surfaces: tuple[Surface, ...]
    lamp: Triple
    lamp_radius: float
    lamp_color: Triple
    ambient_color: Triple

    def cast(self, origins: Array, directions: Array) -> Hits:
        """Finds the first surface on each ray. The directions are unit vectors, and the origins may be [3, 1]."""
        ray_count = directions.shape[1]
        ids = np.zeros(ray_count, dtype=np.uint8)
        nearest = np.full(ray_count, np.inf, dtype=directions.dtype)
        for index, surface in enumerate(self.surfaces):
            distances = _intersect(surface.shape, origins, directions)
            ids[distances < nearest] = index
            np.minimum(nearest, distances, out=nearest)
        return Hits(ids, nearest)

    def radiance(self, origins: Array, directions: Array, lamp_points: Array, bounces: int = 1) -> Array:
        """Returns the colour that each ray sees. Shadows are averaged over `lamp_points` [3, L] on the lamp."""
        hits = self.cast(origins, directions)
        hit_points = origins + directions * hits.distances
        colors = np.empty_like(directions)
        for index, surface in enumerate(self.surfaces):
            rays = np.flatnonzero(hits.ids == index)
            if rays.size > 0:
                points = hit_points.take(rays, axis=1)
                incoming = directions.take(rays, axis=1)
                colors[:, rays] = self._shade(surface, points, incoming, lamp_points, bounces)
        return colors

    def _shade(self, surface: Surface, points: Array, incoming: Array, lamp_points: Array, bounces: int) -> Array:
        normals, u, v = surface.shape.chart(points)
        points = points + RAY_OFFSET * normals
        to_lamp = normalize(column(self.lamp) - points)
        occluders = [other.shape for other in self.surfaces if other is not surface and isinstance(other.shape, Solid)]

        visibility = self._lamp_visibility(occluders, points, to_lamp, lamp_points)
        direct = np.maximum(dot(normals, to_lamp), 0) * visibility
        ambient = 0.85 + 0.15 * normals[2]
        for solid in occluders:
            ambient *= _ambient_visibility(solid, points)
        if isinstance(surface.shape, Solid):
            # The floor hides light from whatever stands on it.
            ambient *= np.minimum(0.55 + points[2], 1)
        light = column(self.lamp_color) * direct + column(self.ambient_color) * ambient
        diffuse = sample_bilinear(surface.texture, u, v) * light
        if surface.gloss == 0 or bounces == 0:
            return diffuse

        cosine = -dot(incoming, normals)
        mirrored = normalize(incoming + 2 * cosine * normals)
        reflection = self.radiance(points, mirrored, lamp_points, bounces - 1)
        # This is Schlick's approximation of the Fresnel term.
        fresnel = surface.gloss + (1 - surface.gloss) * (1 - cosine) ** 5
        highlight = column(self.lamp_color) * direct * np.maximum(dot(mirrored, to_lamp), 0.5) ** _SHININESS
        return diffuse + fresnel * (reflection - diffuse) + highlight

    def _lamp_visibility(self, occluders: list[Solid], points: Array, to_lamp: Array, lamp_points: Array) -> Array:
        """Returns, for each point, the share of the lamp's points that no solid hides."""
        visible = np.ones((lamp_points.shape[1], points.shape[1]), dtype=bool)
        for solid in occluders:
            # A ray to any point of the lamp stays within the lamp's radius of the ray to its centre.
            rays = _rays_near(solid.centre, solid.bounding_radius + self.lamp_radius, points, to_lamp)
            starts = points.take(rays, axis=1)
            for row, lamp_point in zip(visible, lamp_points.T, strict=True):
                directions = normalize(lamp_point[:, None] - starts)
                row[rays] &= np.isinf(_intersect(solid, starts, directions))
        return visible.mean(axis=0, dtype=points.dtype)


def _intersect(shape: Shape, origins: Array, directions: Array) -> Array:
    # The arithmetic of a miss passes through NaN and infinity.
    with np.errstate(divide="ignore", invalid="ignore"):
        return shape.intersect(origins, directions)


def _rays_near(centre: Triple, radius: float, origins: Array, directions: Array) -> Array:
    """Returns the indices of the rays whose lines pass within a radius of a centre."""
    offsets = column(centre) - origins
    squared_distances = dot(offsets, offsets) - dot(offsets, directions) ** 2
    return np.flatnonzero(squared_distances < radius**2)


def _ambient_visibility(solid: Solid, points: Array) -> Array:
    """Approximates ambient occlusion. The result is 1 far from a solid, and less near it."""
    return 1 - 0.6 * np.maximum(1 - solid.distance(points) / _OCCLUSION_REACH, 0) ** 2


def sample_bilinear(texture: Array, u: Array, v: Array) -> Array:
    """Returns the [3, N] colours of a texture [3, H, W] at coordinates in [0, 1]."""
    _, height, width = texture.shape
    x = (u * width - 0.5).clip(0, width - 1.001)
    y = (v * height - 0.5).clip(0, height - 1.001)
    left = np.floor(x)
    top = np.floor(y)

    texels = texture.reshape(3, -1)
    index = top.astype(np.intp) * width + left.astype(np.intp)
    top_left = texels.take(index, axis=1)
    top_right = texels.take(index + 1, axis=1)
    bottom_left = texels.take(index + width, axis=1)
    bottom_right = texels.take(index + width + 1, axis=1)

    upper = top_left + (top_right - top_left) * (x - left)
    lower = bottom_left + (bottom_right - bottom_left) * (x - left)
    return upper + (lower - upper) * (y - top)
