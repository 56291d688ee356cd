"""The interface of a densification strategy, and the statistics that all strategies keep."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.optimiser import PrimitiveAdam
from nht_nerfstudio.training.randomness import Stream, generator_for
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule

_OWNED = (
    "refine_start",
    "refine_stop",
    "refine_every",
    "growth",
    "full_at",
    "noise",
    "cut_triangles_from",
    "clone_shift",
)
PUBLISHED_SETTINGS: dict[str, float] = {name: getattr(Recipe, name) for name in _OWNED}
"""The settings of the strategies that the paper trains with."""


class StepStats(NamedTuple):
    """The rasteriser's densification statistics, summed over the views of one step. Each is [N]."""

    weights: Tensor
    """Each primitive's blending weight, alpha times transmittance, summed over the pixels."""
    errors: Tensor
    """The same sum, with each pixel weighted by the error that the strategy gave it."""


class RunningStats(NamedTuple):
    """The densification statistics of all steps since the last densification. Each is [N]."""

    weights: Tensor
    errors: Tensor
    screen_sizes: Tensor
    """The largest size at which each primitive was seen, in pixels. It stays 0 for kinds that do not split by it."""


class Round(NamedTuple):
    """One densification."""

    step: int
    target_count: int
    """How many primitives there should be afterwards."""
    saw_every_photo: bool
    """Whether the statistics cover all photos, so that a primitive that showed little in them is not needed."""
    generator: torch.Generator


class Strategy(ABC):
    """Owns the densification statistics, and from time to time changes the primitives that the optimiser holds.

    `Fit.step` calls the two hooks round each view's backward pass, and `step_post_update` after the optimisers.
    A subclass implements `densify`, and `pixel_errors` if it wants errors shared out among the primitives.
    """

    settings: ClassVar[dict[str, float]]
    """The fields of `Recipe` that belong to the strategy, with its own values. Choosing it brings them along."""

    def __init__(self, optimiser: PrimitiveAdam, schedule: Schedule, seed: int, photos: int) -> None:
        self.optimiser = optimiser
        self.schedule = schedule
        self._seed = seed
        self._photos = photos
        self._reset_stats()

    @property
    def primitives(self) -> Primitives:
        return self.optimiser.primitives

    @abstractmethod
    def densify(self, this_round: Round) -> None:
        """Replaces the dead primitives, and grows their number towards the round's target."""

    def pixel_errors(self, render: Render, target: Target) -> Tensor | None:
        """Returns [H, W] errors, which the backward pass shares out among each pixel's primitives by their weights."""
        return None

    def step_pre_backward(self, render: Render, target: Target) -> None:
        """Gives the backward pass the pixels' errors, weighted as the loss weighs them."""
        errors = self.pixel_errors(render, target)
        if errors is not None and target.weights is not None:
            errors = (errors * target.weights).where(target.weights > 0, 0)
        render.stats.pixel_errors = errors

    def step_post_backward(self, render: Render) -> None:
        """Adds one view's statistics to those of the step."""
        weights, errors = render.stats.weights, render.stats.errors
        assert weights is not None and errors is not None, "The backward pass has not reached the rasteriser."
        self.this_step.weights.add_(weights)
        self.this_step.errors.add_(errors)
        kind = self.primitives.kind
        if kind.splits_by_screen_size:
            sizes = 2 * kind.radii(self.primitives) / render.view.pixel_footprints(self.primitives.centres)
            self.stats.screen_sizes.clamp_(min=sizes.where(weights > 0, 0))

    def step_post_update(self, step: int, views: int) -> None:
        """Adds the step's statistics to the running ones, and densifies if that is due. A step has `views` photos."""
        self._step_table.nan_to_num_(0, 0, 0)
        self.stats.weights.add_(self.this_step.weights)
        self.stats.errors.add_(self.this_step.errors)
        self._step_table.zero_()
        if not self.schedule.refines(step):
            return
        ranks.max_over_ranks(self._stats_table)  # The ranks differ only in the screen sizes that they saw.
        this_round = Round(
            step,
            target_count=self.schedule.target_count(step, len(self.primitives.means)),
            saw_every_photo=self.schedule.refine_period * views >= self._photos,
            generator=generator_for(self._seed, step, Stream.DENSIFICATION),
        )
        self.densify(this_round)
        self._reset_stats()

    def prune(self, is_dropped: Tensor) -> None:
        """Drops primitives for good, and starts the statistics afresh."""
        self.optimiser.keep_rows(~is_dropped)
        self._reset_stats()

    def state(self) -> dict[str, Tensor]:
        """Returns what a checkpoint keeps. It shares memory with the strategy."""
        return {"record": self._stats_table}

    def _reset_stats(self) -> None:
        means = self.primitives.means
        self._stats_table = means.new_zeros(len(RunningStats._fields), len(means))
        self.stats = RunningStats(*self._stats_table)
        self._step_table = means.new_zeros(len(StepStats._fields), len(means))
        self.this_step = StepStats(*self._step_table)
