"""Corrects each photo's pose, focal length and rolling shutter by damped Gauss-Newton steps.

The scene keeps its coordinates: the corrections have no mean, each is drawn towards the pose as it was given, and at
the end the scene is put back on its seed points.
"""

import math

import torch
from torch import Tensor

from nht_nerfstudio.corrections import camera
from nht_nerfstudio.corrections.camera import CAMERA_SIZE, KINDS, ZOOM
from nht_nerfstudio.corrections.least_squares import damped_solve
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.anchoring import anchor
from nht_nerfstudio.training.extensions.base import Batch
from nht_nerfstudio.training.extensions.depth import holds_depth
from nht_nerfstudio.training.extensions.per_photo import Passes, PerPhotoCorrection, Timetable, significance
from nht_nerfstudio.training.forward import Render

# The damping draws each kind of correction towards zero, so that the scene does not drift. It is 1 for errors of this
# many pixels, and falls as their square grows.
_DAMPED_PIXELS = 0.25
_LEAST_DAMPING = 0.02
_MOST_DAMPING = 0.5
# A kind of error that moves the rays by fewer pixels than this, as a root mean square over the photos, is left alone.
_LEAST_PIXELS = 0.2
_FAR_OFF_PIXELS = 1.5
# No photo's error of any kind is taken to be more than so many times the median photo's.
_MOST_TIMES_MEDIAN = 3.0
# A photo keeps only this share of its zoom's difference from the mean.
_OWN_ZOOM = 0.5


class CameraRefinement(PerPhotoCorrection):
    """After the correction come the typical distance of what the photo shows, and the angle of its pixels."""

    name = "cameras"
    size = CAMERA_SIZE + 2
    timetable = Timetable(first=0.01, last=0.8, times=30)

    def __init__(self, passes: Passes, seed_points: Points | None) -> None:
        super().__init__(passes)
        self._seed_points = seed_points
        self._are_far_off = False
        self._motions = camera.motions_of(self.applied)
        self._damping = self.applied.new_full((CAMERA_SIZE,), _MOST_DAMPING)

    def adjust_view(self, view: View, photo: int) -> View:
        if photo not in self.corrected:
            return view
        pose = camera.moved_pose(view.camera_to_world, self._motions[photo])
        return View(camera.warped(view.ray_grid, self.applied[photo]), pose)

    def needs_ray_gradients(self, batch: Batch) -> bool:
        """A step either measures the camera or holds the depth. Cameras that are far off have spoilt the depth maps."""
        is_free = self._are_far_off or not holds_depth(batch)
        return is_free and self.measures_in(batch.epoch) and batch.target.view.ray_grid.origins is None

    def measure(self, scene: Scene, render: Render, batch: Batch) -> Tensor | None:
        if render.v_rays is None or render.v_rays.planes is None or render.colours.grad is None:
            return None
        ray_grid = render.view.ray_grid
        residuals = render.colours - batch.target.colours
        matrix, vector = camera.camera_equations(ray_grid, render.v_rays.planes, render.colours.grad, residuals)
        applied = self.applied[batch.example.photo, :CAMERA_SIZE]
        correction = applied + damped_solve(matrix, vector, self._damping, pull=-applied)
        distance = camera.typical_distance(matrix)
        return torch.cat([correction, distance[None], distance.new_full((1,), ray_grid.pixel_angle)])

    def worth_applying(self, estimates: Tensor) -> Tensor:
        applied = _without_runaways(estimates)
        mean = applied.mean(0)
        applied[:, :ZOOM] -= mean[:ZOOM]
        applied[:, ZOOM].lerp_(mean[ZOOM], 1 - _OWN_ZOOM)
        for kind, share in zip(KINDS, significance(_pixels(applied), _LEAST_PIXELS), strict=True):
            applied[:, kind] *= share
        return applied * applied[:, :CAMERA_SIZE].any()

    def after_restore(self) -> None:
        super().after_restore()
        self._motions = camera.motions_of(self.applied)
        sizes = _pixels(self.in_use()) if self.corrected else self.applied.new_zeros(len(KINDS))
        self._are_far_off = bool(sizes.norm() > _FAR_OFF_PIXELS)
        for kind, pixels in zip(KINDS, sizes, strict=True):
            self._damping[kind] = (_DAMPED_PIXELS / pixels).square().clamp(_LEAST_DAMPING, _MOST_DAMPING)

    def after_last_step(self, scene: Scene) -> None:
        if not self.corrected or self._seed_points is None:
            return
        rows = self.in_use()
        # The scene cannot have drifted further than the cameras were off.
        if (pixels := float(_pixels(rows).norm())) > _LEAST_PIXELS:
            anchor(scene, self._seed_points, most=pixels * float(rows[:, CAMERA_SIZE:].prod(1).median()))

    def finding(self) -> str | None:
        if not self.corrected:
            return None
        poses, across, down, zoom = _pixels(self.in_use()).tolist()
        sizes = {"poses": poses, "rolling shutter": math.hypot(across, down), "focal lengths": zoom}.items()
        return ", ".join(f"{kind} off by {pixels:.1f} px" for kind, pixels in sizes if pixels >= 0.05) or None


def _without_runaways(rows: Tensor) -> Tensor:
    """A photo of what few others show has little to hold its camera, which would drift off and take the mean along."""
    pixels = _pixels_by_photo(rows)
    shares = (_MOST_TIMES_MEDIAN * pixels.median(0).values / pixels.clamp(min=1e-12)).clamp(max=1)
    bounded = rows.clone()
    for kind, share in zip(KINDS, shares.T, strict=True):
        bounded[:, kind] *= share[:, None]
    return bounded


def _pixels(rows: Tensor) -> Tensor:
    """[4] the root mean square number of pixels by which each kind of correction moves a ray."""
    return _pixels_by_photo(rows).square().mean(0).sqrt()


def _pixels_by_photo(rows: Tensor) -> Tensor:
    corrections, distances, pixel_angles = rows.split([CAMERA_SIZE, 1, 1], dim=1)
    return camera.angular_sizes(corrections, distances) / pixel_angles
