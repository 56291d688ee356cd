"""Dropping primitives at random, as in DropGaussian (https://arxiv.org/abs/2504.00773), for photos that hardly overlap.

Such photos can each be fitted by primitives of their own, which are shards from anywhere else. With dropout, no
primitive can rely on another to hide it, and the scene blurs where it would have shattered.
A run of much effort has the same fault on a smaller scale, whatever its photos.
"""

import torch

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.training.example import upload
from nht_nerfstudio.training.extensions.base import Extension
from nht_nerfstudio.training.randomness import Stream, generator_for
from nht_nerfstudio.training.schedule import Schedule

# The rate rises from 0 until this share of the run.
_FULL_AT = 0.5
_DROPPED_LOGIT = -20.0
_MAX_OPACITY = 0.995


class Dropout(Extension):
    is_native = True

    def __init__(self, schedule: Schedule, rate: float, seed: int) -> None:
        super().__init__()
        self._schedule = schedule
        self._rate = rate
        self._seed = seed

    def adjust_primitives(self, primitives: Primitives, step: int) -> Primitives:
        rate = self._rate * min(1, step / (_FULL_AT * self._schedule.steps))
        draws = torch.rand(len(primitives.means), generator=generator_for(self._seed, step, Stream.DROPOUT))
        # Those that stay are made more opaque, so that the whole scene needs no change when none is dropped.
        # So the photos cannot raise an opacity past about 1 - rate.
        opacities = (primitives.opacities.sigmoid() / (1 - rate)).clamp(1e-6, _MAX_OPACITY).logit()
        is_dropped = upload(draws < rate, opacities.device)
        return primitives.changed(opacities=opacities.masked_fill(is_dropped, _DROPPED_LOGIT))
