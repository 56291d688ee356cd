"""What the corrections of a careless capture share: a vector for each photo, which is measured and not descended on.

A photo is visited only some dozens of times, which is too few for Adam. So in some epochs, each visit solves for the
photo's vector, and the results take effect together at the epoch's end. There, a fault that is too small to matter is
left alone, which keeps a clean capture as it is.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.forward import Render

# A fault that has not shown by this share of the run is no longer looked for.
_LAST_SEARCH = 0.3


class Passes(NamedTuple):
    """A run's passes over its photos."""

    photos: int
    epochs: float
    device: torch.device


class Timetable(NamedTuple):
    """The epochs that measure lie between two shares of the run, and closer together at first."""

    first: float
    last: float
    times: int

    def epochs(self, in_all: float) -> frozenset[int]:
        """A short run has fewer of them. The first epoch has no scene to measure by."""
        shares = (self.first + (self.last - self.first) * (place / self.times) ** 2 for place in range(self.times + 1))
        return frozenset(max(1, round(share * in_all)) for share in shares)


class PerPhotoCorrection(Extension, ABC):
    is_native = True
    name: ClassVar[str]
    """The start of its names in a checkpoint."""
    size: ClassVar[int]
    timetable: ClassVar[Timetable]
    least_rate: ClassVar[float] = 0.5
    """A new measurement has at least this share in a photo's estimate."""

    def __init__(self, passes: Passes) -> None:
        super().__init__()
        self._epochs = self.timetable.epochs(passes.epochs)
        self._last_search = max(_LAST_SEARCH * passes.epochs, 3)
        self.applied = torch.zeros(passes.photos, self.size, device=passes.device)
        """[P, K] the correction that training uses for each photo."""
        self._estimates = torch.zeros_like(self.applied)
        self._counts = self.applied.new_zeros(passes.photos)
        # Each row is a sum of measurements, with their number at its end.
        self._this_epoch = self.applied.new_zeros(passes.photos, self.size + 1)
        self._this_step = torch.zeros_like(self._this_epoch)
        self._has_step = False
        self._has_epoch = False
        self.corrected: frozenset[int] = frozenset()
        """The photos whose correction is not zero. The host keeps them, so that a step need not wait to ask."""

    @abstractmethod
    def measure(self, scene: Scene, render: Render, batch: Batch) -> Tensor | None:
        """Returns [K], the whole correction that this visit suggests."""

    @abstractmethod
    def worth_applying(self, estimates: Tensor) -> Tensor:
        """Returns the corrections [M, K] to train with, from the estimates of the photos that have been measured."""

    def measures_in(self, epoch: int) -> bool:
        return epoch in self._epochs and (bool(self.corrected) or epoch <= self._last_search)

    def after_backward(self, scene: Scene, render: Render, batch: Batch) -> None:
        if self.measures_in(batch.epoch) and (measured := self.measure(scene, render, batch)) is not None:
            row = torch.cat([measured, measured.new_ones(1)])
            self._this_step[batch.example.photo] += row.where(row.isfinite().all(), 0)

    def sums(self, epoch: int) -> list[Tensor]:
        self._has_step = self.measures_in(epoch)
        return [self._this_step] if self._has_step else []

    def after_update(self) -> None:
        if self._has_step:
            self._this_epoch += self._this_step
            self._this_step.zero_()
            self._has_epoch = True

    def after_epoch(self) -> None:
        if not self._has_epoch:
            return
        sums, visits = self._this_epoch.split([self.size, 1], dim=1)
        rates = (1 / (1 + self._counts[:, None] / 4)).clamp(min=self.least_rate) * (visits > 0)
        self._estimates.lerp_(sums / visits.clamp(min=1), rates)
        self._counts += visits[:, 0] > 0
        self._this_epoch.zero_()
        if (is_measured := self._counts > 0).any():
            self.applied[is_measured] = self.worth_applying(self._estimates[is_measured])
        self.after_restore()

    def state(self) -> dict[str, Tensor]:
        tables = {"estimates": self._estimates, "counts": self._counts, "epoch": self._this_epoch}
        return {self.name: self.applied} | {f"{self.name}.{part}": table for part, table in tables.items()}

    def after_restore(self) -> None:
        self.corrected = frozenset(self.applied.any(1).nonzero()[:, 0].tolist())
        self._has_epoch = bool(self._this_epoch.any())

    def counted_photos(self) -> str:
        return "one photo" if len(self.corrected) == 1 else f"{len(self.corrected)} photos"

    def in_use(self) -> Tensor:
        """[C, K] the corrections that are not zero."""
        return self.applied[sorted(self.corrected)]


def significance(size: Tensor, least: float) -> Tensor:
    """Returns 0 for a fault of up to the `least` size, and rises to 1 at twice that."""
    return (size / least - 1).clamp(0, 1)
