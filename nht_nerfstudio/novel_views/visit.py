"""What kind of place a scene is, and where its cameras have been."""

from itertools import combinations
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.novel_views.extent import SceneExtent
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import as_pinhole, pose_coordinates

Place = Literal["object", "room", "walk", "survey"]

# Most cameras of an object face the focus to within this cosine, and what they see lies at about its distance.
_FACING = 0.85
_MOST_CAMERAS = 0.75
_AT_FOCUS = 0.65, 1.4
# A survey's cameras look down by more than this sine.
_STEEP = 0.7
# A walk is so many times as long as it is wide, and as the distance to what is near.
_LONG = 3.0
_NEAR_SHARE = 0.25
# Photos are a sequence if the step to the next is at most so many times that to the nearest.
_SEQUENCE = 3.0
# A subject lies within this share of the cameras' distance from the focus.
_SUBJECT_RADIUS = 0.6
_SUBJECT_MARGIN = 1.08


class Visit(NamedTuple):
    extent: SceneExtent
    place: Place
    path: Tensor
    """[P, 3, 4] the poses that were filmed from, in an order in which one can pass through them."""
    near: float
    """The distance within which the cameras see the nearest quarter of their pictures."""


def plan_visit(scene: Scene, extent: SceneExtent) -> Visit:
    distances = torch.cat(
        [(points - pose[:, 3]).norm(dim=1) for points, pose in zip(extent.points, extent.poses, strict=True)]
    )
    near = max(float(distances.quantile(_NEAR_SHARE)), 1e-12) if len(distances) else extent.distance
    return Visit(extent, _place(extent, near), _path(extent, scene.presentation.path), near)


def subject_tangents(visit: Visit, camera: int) -> tuple[float, float] | None:
    """Returns how far an object reaches to the side and up or down in a start camera's picture, as tangents."""
    extent = visit.extent
    optics, pose = extent.viewpoints[camera]
    points = extent.points[camera]
    local = (points[(points - extent.focus).norm(dim=1) < _SUBJECT_RADIUS * extent.distance] - pose[:, 3]) @ pose[:, :3]
    if visit.place != "object" or len(local) == 0:
        return None
    across, down = _SUBJECT_MARGIN * (local[:, :2] / local[:, 2:]).abs().nan_to_num().quantile(0.995, dim=0)
    frame = as_pinhole(optics)
    fx, fy, _, _ = frame.intrinsics
    return min(float(across), frame.width / 2 / abs(fx)), min(float(down), frame.height / 2 / abs(fy))


def round_trip(extent: SceneExtent) -> list[int]:
    """Orders the start cameras in a short loop from the first."""
    return _short_loop(_legs(extent).tolist())


def _legs(extent: SceneExtent) -> Tensor:
    points = pose_coordinates(extent.poses, extent.distance).double()
    return torch.cdist(points, points)


def _short_loop(lengths: list[list[float]]) -> list[int]:
    """2-opt shortens the loop until no two of its legs can be uncrossed."""
    loop = [*range(len(lengths)), 0]
    is_shorter = True
    while is_shorter:
        is_shorter = False
        for first, last in combinations(range(1, len(lengths)), 2):
            before = loop[first - 1]
            after = loop[last + 1]
            as_it_is = lengths[before][loop[first]] + lengths[loop[last]][after]
            uncrossed = lengths[before][loop[last]] + lengths[loop[first]][after]
            if uncrossed < 0.999 * as_it_is:
                loop[first : last + 1] = reversed(loop[first : last + 1])
                is_shorter = True
    return loop[:-1]


def _place(extent: SceneExtent, near: float) -> Place:
    _, _, backs, positions = extent.poses.unbind(2)
    centred = positions - positions.mean(0)
    along = centred @ torch.linalg.svd(centred).Vh.T
    length, width, _ = (along.amax(0) - along.amin(0)).tolist()
    is_long = length > _LONG * min(width, near) and length > near
    # The cameras of a street all face its far end, which is no object.
    is_straight = is_long and length > _LONG * near and backs.mean(0).norm() > _FACING

    offsets = positions - extent.focus
    is_facing = (functional.normalize(offsets) * backs).sum(1) > _FACING
    depth_over_focus = (extent.distances / offsets.norm(dim=1)).median()
    if is_facing.float().mean() >= _MOST_CAMERAS and _AT_FOCUS[0] < depth_over_focus < _AT_FOCUS[1] and not is_straight:
        return "object"
    if (backs @ extent.up).median() > _STEEP:
        return "survey"
    return "walk" if is_long else "room"


def _path(extent: SceneExtent, filmed: Tensor | None) -> Tensor:
    """Photos in no order, and a scene that has no path, get a short way through the start cameras."""
    if filmed is not None and len(filmed) > 2:
        points = pose_coordinates(filmed, extent.distance)
        nearest = torch.cdist(points, points).kthvalue(2).values
        if points.diff(dim=0).norm(dim=1).mean() <= _SEQUENCE * nearest.mean():
            return filmed
    # A loop through a further stop, which is no distance from any camera, is an open path through the cameras.
    _, *order = _short_loop(functional.pad(_legs(extent), (1, 0, 1, 0)).tolist())
    return extent.poses[torch.tensor(order) - 1]
