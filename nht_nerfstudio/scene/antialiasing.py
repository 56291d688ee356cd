"""How much of the pixel filter a picture gets.

A photo is filtered by its own pixels, and the scene has learnt that blur. Filtering it again would only lose detail.
So a picture gets the variance by which its pixels exceed the photos', which is none from where they were taken.
app/render/renderer.js does the same for the page.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.cameras import CameraType, Optics
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.viewpoints import Viewpoint

# A held-out photo's pixels may be this much larger than a start camera's, and it may be this much further out.
_SLACK = 1.1
_SAMPLED_CENTRES = 256
# nerfstudio's panoramas have half a turn in a focal length, and its half panoramas a quarter.
_RADIANS_PER_FOCAL_LENGTH = {
    CameraType.EQUIRECTANGULAR: math.pi,
    CameraType.OMNIDIRECTIONALSTEREO_L: math.pi,
    CameraType.OMNIDIRECTIONALSTEREO_R: math.pi,
    CameraType.VR180_L: math.pi / 2,
    CameraType.VR180_R: math.pi / 2,
}


class PhotoPixels(NamedTuple):
    """The size of the photos' pixels, and the ball that they were taken in."""

    angle: float
    centre: Tensor
    """[3] on the CPU."""
    radius: float
    distance: float
    """The typical distance from a camera to the primitives."""

    @classmethod
    def of(cls, viewpoints: tuple[Viewpoint, ...], centres: Tensor) -> "PhotoPixels":
        positions = torch.stack([pose[:, 3] for _, pose in viewpoints])
        centre = positions.mean(0)
        radius = float((positions - centre).norm(dim=1).max())
        some = centres.detach()[:: 1 + len(centres) // _SAMPLED_CENTRES].cpu()
        distance = float((some - positions[0]).norm(dim=1).nanmedian().nan_to_num(1.0).clamp(min=1e-20))
        angle = max(pixel_angle_of(optics) for optics, _ in viewpoints)
        return cls(_SLACK * angle, centre, _SLACK * radius, distance)

    def share_of_filter(self, view: View) -> float:
        if view.ray_grid.pixel_angle == 0:  # The rays are parallel.
            return 1.0
        beyond = max(0.0, float((view.camera_to_world.detach()[:, 3].cpu() - self.centre).norm()) - self.radius)
        coarseness = view.ray_grid.pixel_angle / self.angle * (1 + beyond / self.distance)
        return max(0.0, 1 - 1 / coarseness**2)


def pixel_angle_of(optics: Optics) -> float:
    return _RADIANS_PER_FOCAL_LENGTH.get(optics.kind, 1) / abs(optics.intrinsics[0])
