"""A small ray tracer. Points, directions and linear colours are [3, N] arrays, directions are unit, and z is up."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Array = np.ndarray
Triple = tuple[float, float, float]

_LIFT = 1e-3  # Secondary rays start this far off their surface, beyond float32's error.
_SHININESS = 90
_CONTACT_REACH = 0.45  # A solid dims the ambient light on whatever is within this distance of it.


def column(values: Triple) -> Array:
    return np.array(values, dtype=np.float32)[:, None]


def dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def unit(vectors: Array) -> Array:
    return vectors / np.sqrt(dot(vectors, vectors))


class Shape(Protocol):
    def intersect(self, origins: Array, directions: Array) -> Array:
        """[N]: the distance along each ray to the shape, or infinity."""

    def distance(self, points: Array) -> Array:
        """[N]: the unsigned distance to the surface."""

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        """At points on the surface: the normals, and texture coordinates in [0, 1], u rightward and v downward."""


@dataclass(frozen=True)
class Disc:
    """A level disc about the z axis. Rays come from inside the room, so they see it as a plane."""

    z: float
    radius: float
    facing: float
    """1 for a floor, -1 for a ceiling."""

    def intersect(self, origins: Array, directions: Array) -> Array:
        return np.where(directions[2] * self.facing < 0, (self.z - origins[2]) / directions[2], np.inf)

    def distance(self, points: Array) -> Array:
        return np.hypot(np.maximum(_radial(points) - self.radius, 0), points[2] - self.z)

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        normals = np.broadcast_to(column((0, 0, self.facing)), points.shape)
        return normals, 0.5 + points[0] / (2 * self.radius), 0.5 - points[1] / (2 * self.radius)


@dataclass(frozen=True)
class Wall:
    """The inside of an upright tube about the z axis. A disc closes each end."""

    radius: float
    height: float

    def intersect(self, origins: Array, directions: Array) -> Array:
        return _ahead(_tube_span(origins, directions, self.radius)[1])

    def distance(self, points: Array) -> Array:
        beyond = np.maximum(np.abs(points[2] - self.height / 2) - self.height / 2, 0)
        return np.hypot(_radial(points) - self.radius, beyond)

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        return points * column((-1, -1, 0)) / self.radius, 1 - _turn(points), 1 - points[2] / self.height


@dataclass(frozen=True)
class Sphere:
    centre: Triple
    radius: float

    @property
    def bound(self) -> float:
        return self.radius

    def intersect(self, origins: Array, directions: Array) -> Array:
        offsets = column(self.centre) - origins
        along = dot(offsets, directions)
        return _ahead(along - np.sqrt(along**2 - dot(offsets, offsets) + self.radius**2))

    def distance(self, points: Array) -> Array:
        local = points - column(self.centre)
        return np.abs(np.sqrt(dot(local, local)) - self.radius)

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        normals = unit(points - column(self.centre))
        return normals, _turn(normals), np.arccos(normals[2].clip(-1, 1)) / math.pi


@dataclass(frozen=True)
class Cube:
    """Its texture is a row of three panels: for the faces across x, across y and across z."""

    centre: Triple
    half_side: float
    yaw: float

    @property
    def bound(self) -> float:
        return self.half_side * math.sqrt(3)

    def intersect(self, origins: Array, directions: Array) -> Array:
        local = _yawed(origins - column(self.centre), -self.yaw)
        enter, leave = _slab_span(local, _yawed(directions, -self.yaw), self.half_side)
        return _entry(enter.max(axis=0), leave.min(axis=0))

    def distance(self, points: Array) -> Array:
        return _distance_from_excess(np.abs(_yawed(points - column(self.centre), -self.yaw)) - self.half_side)

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        x, y, z = local = _yawed(points - column(self.centre), -self.yaw) / self.half_side
        axis = np.abs(local).argmax(axis=0)
        normals = np.where(np.arange(3)[:, None] == axis, np.sign(local), 0)
        right, up = np.choose(axis, (x * y, -x * y, x)), np.where(axis == 2, y, z)
        return _yawed(normals, self.yaw), (axis.astype(x.dtype) + (1 + right) / 2) / 3, (1 - up) / 2


@dataclass(frozen=True)
class Cylinder:
    """Upright and closed. Its texture's v runs from the middle of the lid to the rim, then down the side."""

    centre: Triple
    radius: float
    half_height: float

    @property
    def bound(self) -> float:
        return math.hypot(self.radius, self.half_height)

    def intersect(self, origins: Array, directions: Array) -> Array:
        local = origins - column(self.centre)
        side, ends = _tube_span(local, directions, self.radius), _slab_span(local[2], directions[2], self.half_height)
        return _entry(np.maximum(side[0], ends[0]), np.minimum(side[1], ends[1]))

    def distance(self, points: Array) -> Array:
        local = points - column(self.centre)
        return _distance_from_excess(np.stack([_radial(local) - self.radius, np.abs(local[2]) - self.half_height]))

    def chart(self, points: Array) -> tuple[Array, Array, Array]:
        local = points - column(self.centre)
        radial = _radial(local)
        on_side = radial - self.radius > np.abs(local[2]) - self.half_height
        normals = np.where(on_side, local * column((1, 1, 0)) / self.radius, np.sign(local) * column((0, 0, 1)))
        return normals, _turn(local), (radial + self.half_height - local[2]) / (self.radius + 2 * self.half_height)


Solid = Sphere | Cube | Cylinder


@dataclass(frozen=True, eq=False)
class Surface:
    name: str
    shape: Shape
    texture: Array
    """[3, H, W] float32, linear."""
    gloss: float = 0.0
    """The share of light that it mirrors when seen head on; 0 is matt."""


@dataclass(frozen=True)
class World:
    """A closed room with convex solids in it, under one lamp."""

    surfaces: tuple[Surface, ...]
    lamp: Triple
    lamp_radius: float
    lamp_color: Triple
    ambient_color: Triple

    def cast(self, origins: Array, directions: Array) -> tuple[Array, Array]:
        """The index of the first surface on each ray, and the distance to it. Origins may be [3, 1]."""
        ids = np.zeros(directions.shape[1], dtype=np.uint8)
        nearest = np.full(directions.shape[1], np.inf, dtype=directions.dtype)
        for index, surface in enumerate(self.surfaces):
            distances = _intersect(surface.shape, origins, directions)
            ids[distances < nearest] = index
            np.minimum(nearest, distances, out=nearest)
        return ids, nearest

    def radiance(self, origins: Array, directions: Array, lamp_points: Array, bounces: int = 1) -> Array:
        """The colour that each ray sees. Shadows are averaged over lamp_points, [3, L] points on the lamp."""
        ids, distances = self.cast(origins, directions)
        hits, colors = origins + directions * distances, np.empty_like(directions)
        for index, surface in enumerate(self.surfaces):
            if (rays := np.flatnonzero(ids == index)).size:
                points, incoming = hits.take(rays, axis=1), directions.take(rays, axis=1)
                colors[:, rays] = self._shade(surface, points, incoming, lamp_points, bounces)
        return colors

    def _shade(self, surface: Surface, points: Array, incoming: Array, lamp_points: Array, bounces: int) -> Array:
        normals, u, v = surface.shape.chart(points)
        points = points + _LIFT * normals
        to_lamp = unit(column(self.lamp) - points)
        solids = [other.shape for other in self.surfaces if other is not surface and isinstance(other.shape, Solid)]
        direct = np.maximum(dot(normals, to_lamp), 0) * self._lamp_share(solids, points, to_lamp, lamp_points)
        ambient = 0.85 + 0.15 * normals[2]
        for solid in solids:
            ambient *= _openness(solid, points)
        if isinstance(surface.shape, Solid):  # The floor hides light from whatever stands on it.
            ambient *= np.minimum(0.55 + points[2], 1)
        light = column(self.lamp_color) * direct + column(self.ambient_color) * ambient
        colors = _bilinear(surface.texture, u, v) * light
        if not (surface.gloss and bounces):
            return colors
        cosine = -dot(incoming, normals)
        mirrored = unit(incoming + 2 * cosine * normals)
        fresnel = surface.gloss + (1 - surface.gloss) * (1 - cosine) ** 5  # Schlick's approximation.
        highlight = column(self.lamp_color) * direct * np.maximum(dot(mirrored, to_lamp), 0.5) ** _SHININESS
        return colors + fresnel * (self.radiance(points, mirrored, lamp_points, bounces - 1) - colors) + highlight

    def _lamp_share(self, solids: list[Solid], points: Array, to_lamp: Array, lamp_points: Array) -> Array:
        """The share of the lamp's points that no solid hides."""
        seen = np.ones((lamp_points.shape[1], points.shape[1]), dtype=bool)
        for solid in solids:
            # A ray to any point of the lamp stays within the lamp's radius of the ray to its centre.
            rays = _passing(solid.centre, solid.bound + self.lamp_radius, points, to_lamp)
            starts = points.take(rays, axis=1)
            for row, target in zip(seen, lamp_points.T, strict=True):
                row[rays] &= np.isinf(_intersect(solid, starts, unit(target[:, None] - starts)))
        return seen.mean(axis=0, dtype=points.dtype)


def _intersect(shape: Shape, origins: Array, directions: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):  # Misses pass through NaN and infinity.
        return shape.intersect(origins, directions)


def _passing(centre: Triple, radius: float, origins: Array, directions: Array) -> Array:
    """Indices of the rays whose lines pass within a radius of a centre."""
    offsets = column(centre) - origins
    return np.flatnonzero(dot(offsets, offsets) - dot(offsets, directions) ** 2 < radius**2)


def _openness(solid: Solid, points: Array) -> Array:
    """Approximate ambient occlusion: 1 far from a solid, and less near it."""
    return 1 - 0.6 * np.maximum(1 - solid.distance(points) / _CONTACT_REACH, 0) ** 2


def _bilinear(texture: Array, u: Array, v: Array) -> Array:
    _, height, width = texture.shape
    x, y = (u * width - 0.5).clip(0, width - 1.001), (v * height - 0.5).clip(0, height - 1.001)
    left, top = np.floor(x), np.floor(y)
    first = top.astype(np.intp) * width + left.astype(np.intp)
    a, b, c, d = (texture.reshape(3, -1).take(first + step, axis=1) for step in (0, 1, width, width + 1))
    upper, lower = a + (b - a) * (x - left), c + (d - c) * (x - left)
    return upper + (lower - upper) * (y - top)


def _tube_span(origins: Array, directions: Array, radius: float) -> tuple[Array, Array]:
    """Where lines enter and leave a tube about the z axis; NaN if they miss it."""
    a = np.maximum(directions[0] ** 2 + directions[1] ** 2, 1e-20)  # An upright line would give 0 / 0.
    b = origins[0] * directions[0] + origins[1] * directions[1]
    root = np.sqrt(b**2 - a * (origins[0] ** 2 + origins[1] ** 2 - radius**2))
    return (-b - root) / a, (-b + root) / a


def _slab_span(origins: Array, directions: Array, half_width: float) -> tuple[Array, Array]:
    """Where lines enter and leave [-half_width, half_width], for each coordinate."""
    face = np.copysign(half_width, directions)
    return (-face - origins) / directions, (face - origins) / directions


def _entry(enter: Array, leave: Array) -> Array:
    return np.where((enter > 0) & (enter <= leave), enter, np.inf)


def _ahead(distances: Array) -> Array:
    return np.where(distances > 0, distances, np.inf)


def _distance_from_excess(excess: Array) -> Array:
    """From how far points exceed each of a solid's mutually perpendicular limits, [K, N]."""
    return np.sqrt((np.maximum(excess, 0) ** 2).sum(axis=0)) - np.minimum(excess.max(axis=0), 0)


def _yawed(vectors: Array, angle: float) -> Array:
    (x, y, z), cos, sin = vectors, math.cos(angle), math.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y, z])


def _radial(points: Array) -> Array:
    return np.sqrt(points[0] ** 2 + points[1] ** 2)


def _turn(points: Array) -> Array:
    """The angle about the z axis, in [0, 1]."""
    return 0.5 + np.arctan2(points[1], points[0]) / math.tau
