"""Large planes among matched points, by sequential RANSAC."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

_MOST_PLANES = 20
_TRIALS = 600
_MOST_POINTS = 6000
# A point lies on a plane if it misses it, along its ray, by less than this share of its distance from its camera.
_TOLERANCE = 0.01
# It was seen through the plane if it lies this many tolerances behind, which is more than a window is set back.
_THROUGH = 6
# A ray that meets a plane at less than this cosine tells nothing about it.
_MIN_FACING = 0.2
_MIN_SHARE_OF_POINTS = 0.006
_MIN_POINTS = 30
# A plane that leans less than this sine is taken to be a wall.
_MAX_LEAN = 0.15
# A plane's points spread at least this far along it and across it, as a share of their distance from their cameras.
_MIN_LENGTH = 0.45
_MIN_BREADTH = 0.1


class Sightings(NamedTuple):
    points: Tensor
    """[P, 3]"""
    cameras: Tensor
    """[P, 3] where each point was seen from."""

    def rows(self, selection: Tensor | slice) -> Sightings:
        return Sightings(self.points[selection], self.cameras[selection])


class Plane(NamedTuple):
    """A rectangle in a plane."""

    centre: Tensor
    """[3]"""
    axes: Tensor
    """[3, 3] its rows are the normal, which faces the cameras, and the directions of the rectangle's sides."""
    corners: Tensor
    """[2, 2] the least and the greatest coordinates of its points along those sides."""
    distance: float
    """The usual distance of its points from their cameras."""

    def sides(self, sightings: Sightings, slack: float = 1) -> Tensor:
        """[P] is 0 for a point on the plane, -1 for one that was seen through it, and otherwise 1.

        `slack` multiplies the tolerance within which a point is on the plane.
        """
        return _sides(self.centre[None], self.axes[:1], sightings, slack)[0]

    def inverse_distances(self, origin: Tensor, rays: Tensor) -> Tensor:
        """[P] for unit `rays` [P, 3]. It is 0 for a ray that does not meet the plane's front."""
        height = (origin - self.centre) @ self.axes[0]
        return (-(rays @ self.axes[0]) / height).clamp(min=0) * (height > 0)

    def overshoots(self, points: Tensor) -> Tensor:
        """[P] how far points of the plane [P, 3] lie outside the rectangle, as a share of its usual distance."""
        coordinates = (points - self.centre) @ self.axes[1:].T
        return (coordinates - coordinates.clamp(*self.corners)).norm(dim=1) / self.distance


def find_planes(groups: Sequence[Sightings], generator: torch.Generator) -> list[Plane]:
    """Returns the planes on which many points lie, and through which few were seen. A trial's points share a group."""
    if not groups:
        return []
    sightings = Sightings(*map(torch.cat, zip(*groups, strict=True)))
    group_from_point = torch.repeat_interleave(torch.tensor([len(group.points) for group in groups]))
    kept = torch.randperm(len(group_from_point), generator=generator)[:_MOST_POINTS].sort().values
    sightings, group_from_point = sightings.rows(kept), group_from_point[kept]
    fewest = max(_MIN_POINTS, _MIN_SHARE_OF_POINTS * len(kept))

    planes = []
    is_free = torch.ones(len(kept), dtype=torch.bool)
    for _ in range(_MOST_PLANES):
        if is_free.sum() < fewest:
            break
        centres, normals = _trials(sightings.rows(is_free), group_from_point[is_free], generator)
        sides = _sides(centres, normals, sightings)
        is_on = sides == 0
        # What is seen through a plane counts against it only in groups that touch it. Elsewhere it may have ended.
        touches = torch.zeros(_TRIALS, len(groups)).index_add_(1, group_from_point, is_on.float()) >= 3
        scores = (is_on & is_free).sum(1) - 2 * ((sides < 0) & touches[:, group_from_point]).sum(1)
        best = scores.argmax()
        if scores[best] < fewest:
            break
        inliers = is_on[best]
        for _ in range(4):
            plane = _fitted(sightings.rows(inliers))
            inliers = inliers if (refined := plane.sides(sightings) == 0).sum() < fewest else refined
        is_free &= ~is_on[best] & (plane.sides(sightings, _THROUGH) != 0)
        if _is_large(plane):
            planes.append(plane)
    return planes


def _trials(sightings: Sightings, group_from_point: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Returns a point and the normal, each [T, 3], of planes through three points of a group. Groups are sorted."""
    first = torch.randint(len(group_from_point), (_TRIALS,), generator=generator)
    starts, ends = (
        torch.searchsorted(group_from_point, group_from_point[first], side=side) for side in ("left", "right")
    )
    others = starts + (torch.rand(2, _TRIALS, generator=generator) * (ends - starts)).long()
    centres = sightings.points[first]
    normals = _snapped(functional.normalize(cross(*(sightings.points[others] - centres))))
    return centres, normals * vecdot(sightings.cameras[first] - centres, normals).sign()[:, None]


def _snapped(normals: Tensor) -> Tensor:
    """Makes nearly vertical planes vertical, since a wall's rim often says little of its lean. z is up."""
    lean = normals[:, 2:].where(normals[:, 2:].abs() > _MAX_LEAN, 0)
    return functional.normalize(torch.cat([normals[:, :2], lean], dim=1))


def _sides(centres: Tensor, normals: Tensor, sightings: Sightings, slack: float = 1) -> Tensor:
    """Returns `Plane.sides` as [T, P], for the planes through `centres` [T, 3]."""
    offsets = vecdot(centres, normals)[:, None]
    heights = normals @ sightings.points.T - offsets
    camera_heights = normals @ sightings.cameras.T - offsets
    faces = camera_heights > _MIN_FACING * (sightings.points - sightings.cameras).norm(dim=1)
    misses = heights / (_TOLERANCE * camera_heights)
    return ((misses.abs() > slack).float() - 2 * (misses < -_THROUGH)).where(faces, 1)


def _fitted(sightings: Sightings) -> Plane:
    points, cameras = sightings
    distances = (points - cameras).norm(dim=1)
    weights = distances**-2
    centre = weights @ points / weights.sum()
    offsets = points - centre
    normal, _, longest = torch.linalg.eigh((offsets.T * weights) @ offsets).eigenvectors.T
    normal = _snapped(normal[None])[0] * ((cameras - centre) @ normal).median().sign()
    across = functional.normalize(cross(normal, longest), dim=0)
    axes = torch.stack([normal, across, cross(normal, across)])
    corners = (offsets @ axes[1:].T).quantile(torch.tensor([0.01, 0.99]), dim=0)
    return Plane(centre, axes, corners, float(distances.median()))


def _is_large(plane: Plane) -> bool:
    breadth, length = (plane.corners[1] - plane.corners[0]) / plane.distance
    return bool(breadth > _MIN_BREADTH and length > _MIN_LENGTH)
