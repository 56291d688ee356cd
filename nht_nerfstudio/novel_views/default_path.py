"""The camera path of a video for which the user has given none."""

import math

import torch
from torch import Tensor

from nht_nerfstudio.novel_views.extent import SceneExtent, fitting_focal, measure_extent
from nht_nerfstudio.novel_views.fly_through import fly_through, seconds_for
from nht_nerfstudio.novel_views.orbit import orbit
from nht_nerfstudio.novel_views.visit import Visit, plan_visit, subject_tangents
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole

_ORBIT_SECONDS = 5.0
# A frame spans at most 100 degrees, whatever the subject needs.
_MAX_TANGENT = 1.2


def default_path(scene: Scene, seconds: float | None, rate: int, width: int, height: int) -> list[Viewpoint]:
    """Passes through the tour's stops if the scene has any, orbits an object, and otherwise follows the filmed path."""
    visit = plan_visit(scene, measure_extent(scene))
    extent = visit.extent
    stops = scene.presentation.stops
    has_tour = len(stops) > 1
    focal = stops[0].focal * math.sqrt(width * height) if has_tour else _focal(visit, width, height)
    if visit.place == "object" and not has_tour:
        poses = orbit(extent._replace(focus=_aim(extent)), max(1, round(rate * (seconds or _ORBIT_SECONDS))))
    else:
        path = torch.stack([stop.pose for stop in stops]) if has_tour else visit.path
        frames = max(1, round(rate * (seconds or seconds_for(path, visit.near))))
        poses = fly_through(path, visit.near, extent.up, frames)
    return [Viewpoint(pinhole(width, height, focal), pose) for pose in poses]


def _aim(extent: SceneExtent) -> Tensor:
    """Returns where the cameras look. The focus lies lower, since they see much of the ground."""
    _, _, backs, positions = extent.poses.unbind(2)
    depths = ((positions - extent.focus) * backs).sum(1, keepdim=True)
    return (positions - depths * backs).median(0).values


def _focal(visit: Visit, width: int, height: int) -> float:
    focal = fitting_focal(visit.extent.viewpoints[0].optics, width, height)
    if (tangents := subject_tangents(visit, 0)) is None:
        return focal
    whole_subject = min(side / 2 / max(tangent, 1e-6) for side, tangent in zip((width, height), tangents, strict=True))
    return min(focal, max(whole_subject, max(width, height) / 2 / _MAX_TANGENT))
