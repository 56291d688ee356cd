"""A prior on depth: each pixel's mean distance is held within the bounds of its photo's depth map.

The maps agree between photos, so this keeps the scene's depth consistent between views. It matters where colour cannot
tell, as on a plain wall.
"""

import torch
from torch import Tensor

from nht_nerfstudio.render.step_args import DepthTerm
from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.training.example import upload
from nht_nerfstudio.training.extensions.base import Batch, Extension, NativeParts
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.schedule import Schedule

# Blending depth slows a step, so only every nth step has the prior, with n times the weight.
_EVERY = 4
# The weight falls linearly to this share, because late in a run the photos know better than a coarse map.
_LAST_WEIGHT = 0.2
_MIN_ACCUMULATION = 0.05
# These are in the logarithm of the distance. Less than the first costs nothing, and past the second the pull fades,
# because the map is then likely to be wrong.
_TOLERANCE = 0.005
_OUTLIER = 0.1


def holds_depth(batch: Batch) -> bool:
    return batch.example.depth is not None and batch.step % _EVERY == 0


class DepthPrior(Extension):
    """csrc/cpu/step_loss.cpp has the same loss for the native step."""

    is_native = True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self._schedule = schedule

    def needs_surface(self, batch: Batch) -> bool:
        return holds_depth(batch)

    def add_native_parts(self, parts: NativeParts, batch: Batch, with_rays: bool) -> NativeParts:
        if (depth := _map_to_hold(batch, with_rays)) is None:
            return parts
        return parts._replace(depth=DepthTerm(depth.logs, depth.stride, *batch.subgrid, self._weight(batch.step)))

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        depth = _map_to_hold(batch, with_rays=render.v_rays is not None)
        if depth is None or render.surface is None:
            return {}
        stride, top, left = batch.subgrid
        height, width = render.accumulation.shape
        bounds = depth.at(top + stride * torch.arange(height), left + stride * torch.arange(width))
        least, greatest = upload(bounds, render.accumulation.device)

        logs = (render.surface.distance / render.accumulation.clamp(min=_MIN_ACCUMULATION)).clamp(min=1e-9).log()
        excess = (logs - logs.detach().clamp(least - _TOLERANCE, greatest + _TOLERANCE)).abs()
        # What hangs before a background is far from its bound, and is no outlier.
        errors = (_OUTLIER * torch.log1p(excess / _OUTLIER)).where(greatest.isfinite(), excess)
        return {"depth": self._weight(batch.step) * batch.target.mean(errors * render.accumulation.detach())}

    def _weight(self, step: int) -> float:
        decay = 1 - (1 - _LAST_WEIGHT) * step / self._schedule.steps
        return _EVERY * decay * self._schedule.recipe.depth_weight


def _map_to_hold(batch: Batch, with_rays: bool) -> DepthMap | None:
    """A camera is fitted to the colours alone, and not to a coarse map."""
    return batch.example.depth if holds_depth(batch) and not with_rays else None
