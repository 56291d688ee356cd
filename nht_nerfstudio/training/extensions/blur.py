"""Compares a blurred photo with a render that is blurred alike, so that the scene stays sharp."""

from collections.abc import Callable

import torch
from torch import Tensor

from nht_nerfstudio.corrections import blur
from nht_nerfstudio.corrections.camera import with_directions
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.example import Subgrid, Target
from nht_nerfstudio.training.extensions.base import Batch, NativeParts
from nht_nerfstudio.training.extensions.per_photo import Passes, PerPhotoCorrection, Timetable
from nht_nerfstudio.training.forward import Render, render

# A streak is measured in a photo that is thinned to about so many pixels on its longer side.
_MEASURED_SIDE = 640
# A streak counts if it is so many pixels long, and explains this share of the photo's error.
_LEAST_LENGTH = 2.5
_LEAST_EXPLAINED = 0.04


class MotionBlur(PerPhotoCorrection):
    """After the streak comes the share of the error that it explains.

    A blurred photo costs a step no more rays than a sharp one: it has four for each of a quarter as many pixels.
    """

    name = "streaks"
    size = 3
    timetable = Timetable(first=0.06, last=0.6, times=5)
    least_rate = 1.0  # A streak's sign means nothing, so two measurements have no mean.

    def __init__(self, passes: Passes, adjusted: Callable[[View, int], View]) -> None:
        """`adjusted` applies the corrections of a photo's camera."""
        super().__init__(passes)
        self._adjusted = adjusted

    def adjust_batch(self, batch: Batch) -> Batch:
        if batch.example.photo not in self.corrected:
            return batch
        target = batch.target
        corner = batch.epoch % 4
        ray_grid = blur.streaked(target.view.ray_grid, self.applied[batch.example.photo], corner)
        planes = {name: getattr(target, name) for name in ("colours", "alpha", "weights", "silhouette")}
        blocks = {name: blur.in_blocks(plane, corner) for name, plane in planes.items() if plane is not None}
        return batch._replace(target=target._replace(view=View(ray_grid, target.view.camera_to_world), **blocks))

    def add_native_parts(self, parts: NativeParts, batch: Batch, with_rays: bool) -> NativeParts:
        return parts._replace(block_means=batch.example.photo in self.corrected)

    def adjust_render(self, render: Render, batch: Batch) -> Render:
        if batch.example.photo not in self.corrected:
            return render
        return render._replace(colours=blur.block_means(render.colours))

    def measure(self, scene: Scene, _: Render, batch: Batch) -> Tensor | None:
        """The step's own pixels lie too far apart to show blur, so this renders some patches."""
        stride = max(1, round(max(batch.example.pixels.shape[:2]) / _MEASURED_SIDE))
        example = batch.example.at(Subgrid(stride, 0, 0))
        if min(example.pixels.shape[:2]) < 2 * blur.PATCH or example.view.ray_grid.origins is not None:
            return None
        if scene.background is None:
            example = example.without_background()
        target = Target.of(example, self.applied.device, batch.target.background)
        view = self._adjusted(example.view, example.photo)
        patches = with_directions(view.ray_grid, blur.patches_of(view.ray_grid.directions))
        colours = render(scene, View(patches, view.camera_to_world), target.background).colours
        weights = torch.ones_like(colours[0]) if target.weights is None else blur.patches_of(target.weights[None])[0]
        measured = blur.measure_streak(colours, blur.patches_of(target.colours), weights)
        measured[:2] *= stride
        return measured

    def worth_applying(self, estimates: Tensor) -> Tensor:
        streaks, explained = estimates.split([2, 1], dim=1)
        return estimates * ((streaks.norm(dim=1, keepdim=True) >= _LEAST_LENGTH) & (explained > _LEAST_EXPLAINED))

    def finding(self) -> str | None:
        return f"motion blur in {self.counted_photos()}" if self.corrected else None
