"""What a recipe asks for at each step. Nothing here has state, so a resumed run follows the same course."""

import math
from dataclasses import dataclass

import numpy as np

from nht_nerfstudio.training.recipe import Recipe

# Every render outside the step uses an exponential moving average of the decoder (NHT, equation 6).
EMA_DECAY = 0.95

# The late schedule holds the rates for the first part of the run, and then takes them linearly to a small share.
_DECAY_FROM = 0.25
_LAST_RATE = 0.02
# On top of that, the rates of the means and of the decoder fall exponentially to these shares over the whole run.
_MEANS_DECAY = 0.1
_DECODER_DECAY = 0.3
# The decoder's rate starts from 0, so that its first steps, which all go one way, do not switch its units off.
_WARM_UP_STEPS = 30
_WARM_UP_SHARE = 0.1

_LAST_CLEARING = 0.9

# A step costs about 0.1 + stride ** -1.7.
_FIXED_COST = 0.1
_COST_POWER = 1.7


@dataclass(frozen=True)
class Schedule:
    recipe: Recipe
    steps: int

    def decay(self, step: int) -> float:
        """Returns the factor on the learning rates of the features, the decoder and the extensions."""
        progress = step / self.steps
        if self.recipe.rate_schedule == "paper":  # This is the cosine annealing of NHT, section 5.1.
            return 0.1 + 0.9 * (1 + math.cos(math.pi * progress)) / 2
        return 1 - (1 - _LAST_RATE) * max(0.0, (progress - _DECAY_FROM) / (1 - _DECAY_FROM))

    def decoder_rate(self, step: int) -> float:
        rate = self.recipe.decoder_lr * self.decay(step)
        if self.recipe.rate_schedule == "paper":
            return rate
        warm_up = min(1.0, (step + 1) / min(_WARM_UP_STEPS, _WARM_UP_SHARE * self.steps))
        return rate * warm_up * _DECODER_DECAY ** (step / self.steps)

    def primitive_rates(self, step: int) -> dict[str, float]:
        """Returns the learning rate of each field of the primitives that learns at this step.

        The rate of the means is relative to the cameras' extent.
        """
        recipe = self.recipe
        rates = {"features": recipe.features_lr * self.decay(step)}
        if not self.geometry_learns(step):
            return rates
        if recipe.rate_schedule == "paper":
            shape_decay = 1.0
            means_decay = 0.01 ** (step / self.steps)
        else:
            shape_decay = self.decay(step)
            means_decay = shape_decay * _MEANS_DECAY ** (step / self.steps)
        rates["means"] = recipe.means_lr * means_decay
        rates["quats"] = recipe.quats_lr * shape_decay
        rates["scales"] = recipe.scales_lr * shape_decay
        rates["opacities"] = recipe.opacities_lr * shape_decay
        return rates

    def geometry_learns(self, step: int) -> bool:
        """This is false in the last phase, in which only the features and the decoder learn (NHT, section 5.1)."""
        return step < self.step_at(1 - self.recipe.color_only)

    def has_surface_losses(self, step: int) -> bool:
        """Tells whether the losses on normals and distortion count."""
        wanted = self.recipe.normal_weight > 0 or self.recipe.distortion_weight > 0
        return wanted and step >= self.step_at(self.recipe.surface_start) and self.geometry_learns(step)

    @property
    def refine_period(self) -> int:
        """The number of steps from one densification to the next."""
        return max(1, self.step_at(self.recipe.refine_every))

    def refines(self, step: int) -> bool:
        """Tells whether the step ends with a densification."""
        is_due = step % self.refine_period == 0
        in_window = self.step_at(self.recipe.refine_start) < step < self.step_at(self.recipe.refine_stop)
        return is_due and in_window and self.geometry_learns(step)

    def clears_floaters(self, step: int) -> bool:
        """Floaters go at the pace of densification, and on after it. The last steps are left to close the gaps."""
        in_window = self.step_at(self.recipe.refine_start) < step <= self.step_at(_LAST_CLEARING)
        return step % self.refine_period == 0 and in_window

    def target_count(self, step: int, count: int) -> int:
        """Returns the number of primitives that a densification at this step should leave."""
        growth = self.recipe.growth
        cap = self.recipe.max_primitives
        if self.recipe.full_at:
            rounds_left = max(1, 1 + (self.step_at(self.recipe.full_at) - step) // self.refine_period)
            growth = max(growth, ((cap + 0.5) / count) ** (1 / rounds_left))
        at_least = count + 1 if growth > 1 else count
        return min(max(int(count * growth), at_least), cap)

    def pixel_stride(self, step: int) -> int:
        strides = self.recipe.pixel_strides
        return strides[step * len(strides) // self.steps]

    def work_done(self, steps: int) -> float:
        """Returns the share of the run's time that its first `steps` steps should take."""
        costs = np.cumsum([0, *(_FIXED_COST + stride**-_COST_POWER for stride in self.recipe.pixel_strides)])
        return float(np.interp(steps / self.steps, np.linspace(0, 1, len(costs)), costs) / costs[-1])

    def step_at(self, fraction: float) -> int:
        return round(fraction * self.steps)
