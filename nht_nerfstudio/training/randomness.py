"""The random streams of a run.

Every draw is a function of the run's seed, a counter such as the step, and the stream. None depends on torch's
global generator, on which the viewer also draws. That is why a resumed run, a watched run and every rank agree.
"""

from enum import IntEnum
from functools import lru_cache

import numpy as np
import torch


class Stream(IntEnum):
    """What random numbers are for. Changing a value would change the course of every stored run that resumes."""

    PIXEL_OFFSET = 0
    DENSIFICATION = 1
    PHOTO_ORDER = 2
    POSITION_NOISE = 3
    FEATURE_ROWS = 4
    BACKGROUND = 5
    DIRECTIONS = 6
    PLANES = 7
    DROPOUT = 8


def seed_for(*key: int) -> int:
    """Returns 32 random bits that depend on the key alone."""
    return int(np.random.SeedSequence([number % 2**64 for number in key]).generate_state(1)[0])


def generator_for(*key: int) -> torch.Generator:
    """The generator is on the CPU, so that every GPU model gets the same numbers."""
    return torch.Generator().manual_seed(seed_for(*key))


def photo_at(seed: int, turn: int, photos: int) -> int:
    """Returns the photo to train on at that turn. Each epoch takes them all, in an order of its own."""
    epoch, position = divmod(turn, photos)
    return _photo_order(seed, epoch, photos)[position]


@lru_cache(maxsize=4096)
def pixel_offsets(seed: int, cycle: int, photo: int, count: int) -> list[int]:
    """Returns the order in which a photo takes so many subgrids of its pixels, in one cycle through them."""
    return np.random.default_rng(seed_for(seed, cycle, Stream.PIXEL_OFFSET, photo)).permutation(count).tolist()


@lru_cache(maxsize=2)
def _photo_order(seed: int, epoch: int, photos: int) -> list[int]:
    return torch.randperm(photos, generator=generator_for(seed, epoch, Stream.PHOTO_ORDER)).tolist()
