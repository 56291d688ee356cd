"""Leaves out what passes through the photos, so that it leaves no ghost and attracts no primitives.

A photo is only searched at each visit once it has been found to show something that the scene lacks.
"""

from torch import Tensor

from nht_nerfstudio.corrections.transients import find_transients
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.extensions.base import Batch
from nht_nerfstudio.training.extensions.per_photo import Passes, PerPhotoCorrection, Timetable
from nht_nerfstudio.training.forward import Render

# A part of the scene that is mistaken for a passer-by keeps this weight, with which it is still learnt in the end.
WEIGHT_LEFT = 0.002
# A photo shows a passer-by if more than this share of it is off by so many times the usual least error.
_LEAST_SHARE = 0.005
_CAUTION = 2.0


class TransientMasks(PerPhotoCorrection):
    """The one number is the share of the photo that is left out."""

    name = "transients"
    size = 1
    timetable = Timetable(first=0.01, last=0.95, times=20)

    def __init__(self, passes: Passes, is_sparse: bool) -> None:
        """In a sparse capture, a large thing that the scene lacks is more likely near than passing, so it stays."""
        super().__init__(passes)
        self._is_sparse = is_sparse

    def adjust_target(self, colours: Tensor, target: Target, photo: int) -> Target:
        if photo not in self.corrected:
            return target
        return target.weighted(1 - (1 - WEIGHT_LEFT) * self._found(colours, target))

    def measure(self, scene: Scene, render: Render, batch: Batch) -> Tensor:
        return self._found(render.colours, batch.target, _CAUTION).mean()[None]

    def worth_applying(self, estimates: Tensor) -> Tensor:
        return estimates * (estimates > _LEAST_SHARE)

    def finding(self) -> str | None:
        return f"something that passes through {self.counted_photos()}" if self.corrected else None

    def _found(self, colours: Tensor, target: Target, caution: float = 1.0) -> Tensor:
        mask = None if target.weights is None else target.weights > 0
        return find_transients(colours, target.colours, mask, caution, only_small=self._is_sparse)
