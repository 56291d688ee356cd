"""Exposure correction: an affine map of colours for each training photo."""

import torch

from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.schedule import Schedule


class ExposureCorrection(Extension):
    """The parameter is [photos, 3, 4]: each photo's map less the identity."""

    def __init__(self, schedule: Schedule, photos: int, device: torch.device) -> None:
        self._schedule = schedule
        self._maps = torch.zeros(photos, 3, 4, device=device, requires_grad=True)
        super().__init__(exposure=self._maps)

    def adjust_render(self, render: Render, batch: Batch) -> Render:
        # The mean is subtracted, so that a new view, which gets no correction, has the photos' mean exposure.
        correction = self._maps[batch.example.photo] - self._maps.mean(0)
        # The offset is multiplied by the accumulation, so that empty space keeps its colour.
        inputs = torch.cat([render.colours, render.accumulation.detach()[None]]).flatten(1)
        return render._replace(colours=render.colours + (correction @ inputs).view_as(render.colours))

    def learning_rates(self, step: int) -> dict[str, float]:
        return {"exposure": self._schedule.recipe.exposure_lr * self._schedule.decay(step)}
