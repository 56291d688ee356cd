"""The shapes that the ray tracer can intersect. The directions of rays are unit vectors."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nht_nerfstudio.demo.vectors import Array, Triple, column, dot, normalize

_OVERLAP = 1e-4  # Panels reach this far beyond their edges, so that no ray slips between two that meet.


class Chart(NamedTuple):
    """What shading needs to know about N points on a surface."""

    normals: Array
    """[3, N] unit vectors."""
    u: Array
    """[N] the texture coordinate that runs rightward, in [0, 1]."""
    v: Array
    """[N] the texture coordinate that runs downward, in [0, 1]."""


class Shape(Protocol):
    def intersect(self, origins: Array, directions: Array) -> Array:
        """Returns the [N] distances along the rays to the shape. A ray that misses gets infinity."""

    def distance(self, points: Array) -> Array:
        """Returns the [N] unsigned distances to the surface."""

    def chart(self, points: Array) -> Chart:
        """Returns the normals and texture coordinates of points that lie on the surface."""


@dataclass(frozen=True)
class Disc:
    """A level disc about the z axis. Rays come from inside the room, so they see it as a plane."""

    z: float
    radius: float
    facing: float
    """A floor faces 1, and a ceiling faces -1."""

    def intersect(self, origins: Array, directions: Array) -> Array:
        approaching = directions[2] * self.facing < 0
        return np.where(approaching, (self.z - origins[2]) / directions[2], np.inf)

    def distance(self, points: Array) -> Array:
        beyond_rim = np.maximum(_radial(points) - self.radius, 0)
        return np.hypot(beyond_rim, points[2] - self.z)

    def chart(self, points: Array) -> Chart:
        return Chart(
            normals=np.broadcast_to(column((0, 0, self.facing)), points.shape),
            u=0.5 + points[0] / (2 * self.radius),
            v=0.5 - points[1] / (2 * self.radius),
        )


@dataclass(frozen=True)
class Wall:
    """The inside of an upright tube about the z axis. A disc closes each end."""

    radius: float
    height: float

    def intersect(self, origins: Array, directions: Array) -> Array:
        return _ahead(_tube_span(origins, directions, self.radius).leave)

    def distance(self, points: Array) -> Array:
        beyond_ends = np.maximum(np.abs(points[2] - self.height / 2) - self.height / 2, 0)
        return np.hypot(_radial(points) - self.radius, beyond_ends)

    def chart(self, points: Array) -> Chart:
        return Chart(
            normals=points * column((-1, -1, 0)) / self.radius,
            u=1 - _azimuth(points),
            v=1 - points[2] / self.height,
        )


@dataclass(frozen=True)
class Sphere:
    centre: Triple
    radius: float

    @property
    def bounding_radius(self) -> float:
        return self.radius

    def intersect(self, origins: Array, directions: Array) -> Array:
        offsets = column(self.centre) - origins
        along = dot(offsets, directions)
        half_chord = np.sqrt(along**2 - dot(offsets, offsets) + self.radius**2)
        return _ahead(along - half_chord)

    def distance(self, points: Array) -> Array:
        local = points - column(self.centre)
        return np.abs(np.sqrt(dot(local, local)) - self.radius)

    def chart(self, points: Array) -> Chart:
        normals = normalize(points - column(self.centre))
        return Chart(normals, u=_azimuth(normals), v=np.arccos(normals[2].clip(-1, 1)) / math.pi)


@dataclass(frozen=True)
class Cube:
    """A cube's texture is a row of three panels: for the faces across x, across y and across z."""

    centre: Triple
    half_side: float
    yaw: float

    @property
    def bounding_radius(self) -> float:
        return self.half_side * math.sqrt(3)

    def intersect(self, origins: Array, directions: Array) -> Array:
        slabs = _slab_span(self._local(origins), _yawed(directions, -self.yaw), self.half_side)
        return _entry(slabs.enter.max(axis=0), slabs.leave.min(axis=0))

    def distance(self, points: Array) -> Array:
        return _distance_from_excess(np.abs(self._local(points)) - self.half_side)

    def chart(self, points: Array) -> Chart:
        local = self._local(points) / self.half_side
        x, y, z = local
        axis = np.abs(local).argmax(axis=0)
        local_normals = np.where(np.arange(3)[:, None] == axis, np.sign(local), 0)
        right = np.choose(axis, (x * y, -x * y, x))
        up = np.where(axis == 2, y, z)
        return Chart(
            normals=_yawed(local_normals, self.yaw),
            u=(axis.astype(x.dtype) + (1 + right) / 2) / 3,
            v=(1 - up) / 2,
        )

    def _local(self, points: Array) -> Array:
        return _yawed(points - column(self.centre), -self.yaw)


@dataclass(frozen=True)
class Cylinder:
    """An upright, closed cylinder. Its texture's v runs from the middle of the lid to the rim, then down the side."""

    centre: Triple
    radius: float
    half_height: float

    @property
    def bounding_radius(self) -> float:
        return math.hypot(self.radius, self.half_height)

    def intersect(self, origins: Array, directions: Array) -> Array:
        local = origins - column(self.centre)
        side = _tube_span(local, directions, self.radius)
        ends = _slab_span(local[2], directions[2], self.half_height)
        return _entry(np.maximum(side.enter, ends.enter), np.minimum(side.leave, ends.leave))

    def distance(self, points: Array) -> Array:
        local = points - column(self.centre)
        return _distance_from_excess(np.stack([_radial(local) - self.radius, np.abs(local[2]) - self.half_height]))

    def chart(self, points: Array) -> Chart:
        local = points - column(self.centre)
        radial = _radial(local)
        on_side = radial - self.radius > np.abs(local[2]) - self.half_height
        side_normals = local * column((1, 1, 0)) / self.radius
        end_normals = np.sign(local) * column((0, 0, 1))
        return Chart(
            normals=np.where(on_side, side_normals, end_normals),
            u=_azimuth(local),
            v=(radial + self.half_height - local[2]) / (self.radius + 2 * self.half_height),
        )


@dataclass(frozen=True)
class Box:
    """A box along the axes, between two corners. Each face shows the whole texture."""

    low: Triple
    high: Triple

    @property
    def centre(self) -> Triple:
        x, y, z = np.add(self.low, self.high) / 2
        return x, y, z

    @property
    def bounding_radius(self) -> float:
        return math.dist(self.low, self.high) / 2

    def intersect(self, origins: Array, directions: Array) -> Array:
        to_low = (column(self.low) - origins) / directions
        to_high = (column(self.high) - origins) / directions
        return _entry(np.minimum(to_low, to_high).max(axis=0), np.maximum(to_low, to_high).min(axis=0))

    def distance(self, points: Array) -> Array:
        return _distance_from_excess(_excess(points, self.low, self.high))

    def chart(self, points: Array) -> Chart:
        excess = _excess(points, self.low, self.high)
        on_face = excess == excess.max(axis=0)
        shares = (points - column(self.low)) / (column(self.high) - column(self.low))
        x, y, z = shares
        normals = normalize(np.copysign(on_face, shares - 0.5))  # A point on an edge lies on two faces.
        return Chart(normals, u=np.where(on_face[0], y, x), v=1 - np.where(on_face[2], y, z))


@dataclass(frozen=True)
class Panel:
    """A rectangle between two corners, which agree along its normal's axis. It is seen from the front only."""

    low: Triple
    high: Triple
    normal: Triple

    def intersect(self, origins: Array, directions: Array) -> Array:
        axis, *others = self._axes()
        distances = (self.low[axis] - origins[axis]) / directions[axis]
        hit = (distances > 0) & (directions[axis] * self.normal[axis] < 0)
        for other in others:
            reached = origins[other] + distances * directions[other]
            hit &= (reached > self.low[other] - _OVERLAP) & (reached < self.high[other] + _OVERLAP)
        return np.where(hit, distances, np.inf)

    def distance(self, points: Array) -> Array:
        return _distance_from_excess(_excess(points, self.low, self.high))

    def chart(self, points: Array) -> Chart:
        u, v = ((points[axis] - self.low[axis]) / (self.high[axis] - self.low[axis]) for axis in self._axes()[1:])
        return Chart(np.broadcast_to(column(self.normal), points.shape), u, 1 - v)

    def _axes(self) -> list[int]:
        """Returns the normal's axis, and then those of u and v."""
        return sorted(range(3), key=lambda axis: self.normal[axis] == 0)


Solid = Sphere | Cube | Cylinder | Box


class _Span(NamedTuple):
    """The distances along lines at which they enter and leave a region."""

    enter: Array
    leave: Array


def _tube_span(origins: Array, directions: Array, radius: float) -> _Span:
    """Intersects lines with a tube about the z axis. A line that misses it gets NaN."""
    a = np.maximum(directions[0] ** 2 + directions[1] ** 2, 1e-20)  # An upright line would give 0 / 0.
    b = origins[0] * directions[0] + origins[1] * directions[1]
    c = origins[0] ** 2 + origins[1] ** 2 - radius**2
    root = np.sqrt(b**2 - a * c)
    return _Span(enter=(-b - root) / a, leave=(-b + root) / a)


def _slab_span(origins: Array, directions: Array, half_width: float) -> _Span:
    """Intersects lines with [-half_width, half_width], in each coordinate by itself."""
    far_face = np.copysign(half_width, directions)
    return _Span(enter=(-far_face - origins) / directions, leave=(far_face - origins) / directions)


def _entry(enter: Array, leave: Array) -> Array:
    return np.where((enter > 0) & (enter <= leave), enter, np.inf)


def _ahead(distances: Array) -> Array:
    return np.where(distances > 0, distances, np.inf)


def _excess(points: Array, low: Triple, high: Triple) -> Array:
    """Returns [3, N] how far points lie beyond the range between two corners, along each axis."""
    return np.maximum(column(low) - points, points - column(high))


def _distance_from_excess(excess: Array) -> Array:
    """`excess` [K, N] says how far the points exceed each of a solid's mutually perpendicular limits."""
    outside = np.sqrt((np.maximum(excess, 0) ** 2).sum(axis=0))
    inside = -np.minimum(excess.max(axis=0), 0)
    return outside + inside


def _yawed(vectors: Array, angle: float) -> Array:
    x, y, z = vectors
    cos = math.cos(angle)
    sin = math.sin(angle)
    return np.stack([cos * x - sin * y, sin * x + cos * y, z])


def _radial(points: Array) -> Array:
    return np.sqrt(points[0] ** 2 + points[1] ** 2)


def _azimuth(points: Array) -> Array:
    """Returns the angle about the z axis as a share of a turn, in [0, 1]."""
    return 0.5 + np.arctan2(points[1], points[0]) / math.tau
