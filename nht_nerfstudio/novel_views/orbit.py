"""A looping camera path round a scene."""

import math

import torch
from torch import Tensor
from torch.linalg import cross
from torch.nn import functional

from nht_nerfstudio.novel_views.extent import SceneExtent
from nht_nerfstudio.scene.viewpoints import looking_at

# Cameras that leave no wider gap between their azimuths have gone all round.
_FULL_CIRCLE_GAP = math.radians(100)
_MIN_SWING = math.radians(10)
_MAX_ELEVATION = math.radians(80)


def orbit(extent: SceneExtent, frames: int) -> list[Tensor]:
    """Loops round the focus at the start cameras' height. If they did not go all round, it swings over their arc."""
    up = extent.up
    least_aligned_axis = torch.eye(3)[up.abs().argmin()]
    east = functional.normalize(cross(up, least_aligned_axis), dim=0)
    north = cross(up, east)

    offsets = extent.poses[:, :, 3] - extent.focus
    radius = float(offsets.norm(dim=1).median())
    if radius == 0:
        radius = extent.distance
    sine = (functional.normalize(offsets) @ up).median().clamp(-1, 1)
    elevation = float(sine.asin().clamp(-_MAX_ELEVATION, _MAX_ELEVATION))
    azimuths = _path_azimuths(torch.atan2(offsets @ north, offsets @ east), frames)

    horizontal = azimuths.cos()[:, None] * east + azimuths.sin()[:, None] * north
    backs = math.cos(elevation) * horizontal + math.sin(elevation) * up
    return [looking_at(extent.focus, extent.focus + radius * back, up) for back in backs]


def _path_azimuths(camera_azimuths: Tensor, frames: int) -> Tensor:
    """Returns each frame's azimuth: a full turn from the first camera, or a swing opposite the cameras' widest gap."""
    ordered = camera_azimuths.sort().values
    gaps = ordered.diff(append=ordered[:1] + math.tau)
    widest_gap, before_gap = gaps.max(0)
    phases = torch.arange(frames) * math.tau / frames
    if widest_gap < _FULL_CIRCLE_GAP:
        return camera_azimuths[0] + phases
    middle_of_arc = ordered[before_gap] + widest_gap / 2 + math.pi
    arc = math.tau - float(widest_gap)
    swing = max(0.4 * arc, _MIN_SWING)
    return middle_of_arc + swing * phases.sin()
