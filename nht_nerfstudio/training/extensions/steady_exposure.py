"""Brings every photo to one steady exposure, the mean of them all, before the loss sees it."""

import math

import torch
from torch import Tensor

from nht_nerfstudio.corrections import exposure
from nht_nerfstudio.corrections.exposure import EXPOSURE_SIZE, GAINS, GAMMA, VIGNETTE
from nht_nerfstudio.corrections.least_squares import damped_solve
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.extensions.base import Batch
from nht_nerfstudio.training.extensions.per_photo import Passes, PerPhotoCorrection, Timetable, significance
from nht_nerfstudio.training.forward import Render

# The gains, the offset and the vignette are drawn towards zero by these shares of what a photo tells of them.
_DAMPING = 1e-4, 1e-4, 1e-4, 0.02, 0.02
# Gains that vary little are drawn in harder, or they would take up the shading that changes with the view.
_NARROW_DAMPING = 0.015
# Less than these is left alone: the deviation of the log gains, and the mean vignette.
_LEAST_GAIN = 0.005
_LEAST_VIGNETTE = 0.02
# A scene that fits worse than this would have its own errors taken for exposure, so the first grows with them.
_USUAL_MISFIT = 0.02
# A lens has one vignette, so a photo keeps only this share of its difference from the mean.
_OWN_VIGNETTE = 0.5
# Exposures vary widely if their standard deviation is more than this.
_WIDE_STOPS = 0.2


class SteadyExposure(PerPhotoCorrection):
    """After an estimate comes the share by which the render is wrong even at that exposure."""

    name = "exposures"
    size = EXPOSURE_SIZE + 1
    # It starts at once, before the decoder has learnt to explain the exposure by the direction of view.
    timetable = Timetable(first=0.0, last=0.95, times=40)
    least_rate = 1.0  # A whole photo tells its exposure well enough, and the scene is slow to follow.

    def __init__(self, passes: Passes) -> None:
        super().__init__(passes)
        self._damping = self.applied.new_tensor(_DAMPING)
        self.varies_widely = False

    def adjust_target(self, colours: Tensor, target: Target, photo: int) -> Target:
        if photo not in self.corrected:
            return target
        steady = exposure.steadied(target.colours, self.applied[photo], target.cover)
        # A clipped highlight only says that the scene is at least that bright.
        steady = torch.maximum(steady, colours * (target.colours >= exposure.WHITE))
        return target._replace(colours=steady.clamp_(0, 1))

    def measure(self, scene: Scene, render: Render, batch: Batch) -> Tensor:
        target = batch.target
        applied = self.applied[batch.example.photo, :EXPOSURE_SIZE]
        brightest = torch.maximum(target.colours, exposure.exposed(target.colours, applied))
        weights = (brightest < exposure.WHITE).float()
        for factor in (target.weights, target.cover):
            weights = weights if factor is None else weights * factor
        matrix, vector, misfit = exposure.exposure_equations(render.colours, target.colours, weights)
        return torch.cat([applied + damped_solve(matrix, vector, self._damping, pull=-applied), misfit[None]])

    def worth_applying(self, estimates: Tensor) -> Tensor:
        mean = estimates.mean(0)
        doubt = max(1.0, float(mean[EXPOSURE_SIZE]) / _USUAL_MISFIT)
        applied = estimates - mean
        applied[:, EXPOSURE_SIZE] = 0
        applied *= significance(applied[:, GAINS].square().mean().sqrt(), doubt * _LEAST_GAIN)
        applied[:, VIGNETTE] *= _OWN_VIGNETTE
        applied[:, VIGNETTE] += mean[VIGNETTE] * significance(mean[VIGNETTE].abs(), _LEAST_VIGNETTE)
        return applied

    def after_restore(self) -> None:
        super().after_restore()
        self.varies_widely = bool(self.corrected) and bool(self._stops().square().mean() > _WIDE_STOPS**2)
        self._damping[GAINS] = _DAMPING[0] if self.varies_widely or not self.corrected else _NARROW_DAMPING

    def finding(self) -> str | None:
        if not self.corrected:
            return None
        stops = self._stops()
        spread = float(stops.max() - stops.min())
        darker = 1 - math.exp(GAMMA * float(self.in_use()[:, VIGNETTE].mean()))
        sizes = {f"exposure that varies by {spread:.1f} stops": spread, f"corners {darker:.0%} darker": darker}
        return ", with ".join(phrase for phrase, size in sizes.items() if size >= 0.05) or None

    def _stops(self) -> Tensor:
        return GAMMA / math.log(2) * self.in_use()[:, GAINS].mean(1)
