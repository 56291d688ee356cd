"""What a recipe asks for at each step. Nothing here has state, so a resumed run follows the same course."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from nht_nerfstudio.training.recipe import Recipe

_FIXED_COST, _COST_POWER = 0.1, 1.7  # A step's time goes about as the first plus the pixel stride to minus the second.


@dataclass(frozen=True)
class Schedule:
    recipe: Recipe
    steps: int

    def learning_rates(self, step: int) -> dict[str, float]:
        """By parameter, for those that learn at this step. That of the means is relative to the cameras' extent."""
        recipe, progress = self.recipe, step / self.steps
        cosine = 0.1 + 0.9 * (1 + math.cos(math.pi * progress)) / 2
        rates = {"features": recipe.features_lr * cosine, "decoder": recipe.decoder_lr * cosine}
        rates["exposure"] = recipe.exposure_lr * cosine
        if self.shapes_learn(step):
            rates["means"] = recipe.means_lr * 0.01**progress
            rates["poses"] = recipe.poses_lr * cosine
            rates |= {"quats": recipe.quats_lr, "scales": recipe.scales_lr, "opacities": recipe.opacities_lr}
        return rates

    def shapes_learn(self, step: int) -> bool:
        return step < self._step_at(1 - self.recipe.color_only)

    def shapes_surfaces(self, step: int) -> bool:
        """Whether the losses on normals and distortion count."""
        wanted = self.recipe.normal_weight > 0 or self.recipe.distortion_weight > 0
        return wanted and step >= self._step_at(self.recipe.surface_start) and self.shapes_learn(step)

    @property
    def refine_period(self) -> int:
        return max(1, self._step_at(self.recipe.refine_every))

    def refines(self, step: int) -> bool:
        recipe = self.recipe
        due = step % self.refine_period == 0
        in_time = self._step_at(recipe.refine_start) < step < self._step_at(recipe.refine_stop)
        return due and in_time and self.shapes_learn(step)

    def grown(self, step: int, count: int) -> int:
        """The number of primitives that a refinement at this step should leave."""
        growth, cap = self.recipe.growth, self.recipe.max_primitives
        if self.recipe.full_at:
            chances = max(1, 1 + (self._step_at(self.recipe.full_at) - step) // self.refine_period)
            growth = max(growth, ((cap + 0.5) / count) ** (1 / chances))
        return min(max(int(count * growth), count + (growth > 1)), cap)

    def pixel_stride(self, step: int) -> int:
        strides = self.recipe.pixel_strides
        return strides[step * len(strides) // self.steps]

    def work_done(self, steps: int) -> float:
        """The share of the run's time that its first `steps` steps should take."""
        strides = self.recipe.pixel_strides
        costs = np.cumsum([0, *(_FIXED_COST + stride**-_COST_POWER for stride in strides)])
        return float(np.interp(steps / self.steps, np.linspace(0, 1, len(costs)), costs) / costs[-1])

    def _step_at(self, fraction: float) -> int:
        return round(fraction * self.steps)


def photo_at(seed: int, turn: int, photos: int) -> int:
    """The photo to train on at that turn. Each round takes them all, in an order of its own."""
    return _round(seed, turn // photos, photos)[turn % photos]


@lru_cache(maxsize=2)
def _round(seed: int, number: int, photos: int) -> list[int]:
    return torch.randperm(photos, generator=generator_for(seed, number, 2)).tolist()


def seed_for(*key: int) -> int:
    """32 random bits that depend on the key alone: not on torch's global state, which the viewer also draws on."""
    return int(np.random.SeedSequence([number % 2**64 for number in key]).generate_state(1)[0])


def generator_for(*key: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed_for(*key))
