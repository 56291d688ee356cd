"""How many steps, primitives and pixels a run gets: from what its capture shows, and from --effort."""

import math
from typing import NamedTuple

from nht_nerfstudio.errors import InputError

MIN_EFFORT = 0.01
MAX_EFFORT = 1000.0

# Each part of a budget grows as this power of the effort.
_STEPS_POWER = 0.65
_PRIMITIVES_POWER = 0.4
_PIXELS_POWER = 0.35
_IMAGE_SIZE_POWER = 0.3

# Past an effort of 1 a run would overfit. So it drops this share of its primitives for each factor of e, up to a limit.
_DROPOUT_PER_LOG_EFFORT = 0.165
_MOST_DROPOUT = 0.3

_USUAL_DETAIL = 0.02
_PIXELS_PER_STEP = 16_000
_MIN_EPOCHS = 50
_MAX_STEPS = 30_000

# A card takes whole photos. It gets this many times a CPU's primitives, and so many passes over the photos.
_CARD_PRIMITIVES = 5
_CARD_EPOCHS = 200
_MIN_CARD_STEPS = 7000
# A capture that has too many photos for those passes still gets this many.
_MIN_CARD_EPOCHS = 20
# With fewer of the photos' pixels than this for each, more primitives only overfit.
_MIN_PIXELS_PER_PRIMITIVE = 65
_PLENTY_OF_PIXELS = 200
_MIN_PRIMITIVES = 10_000

# These model a step's time on one core. They are constants, so that every machine gives a capture the same budget.
_STEP_SECONDS = 5e-3
_PRIMITIVE_SECONDS = 0.32e-6
_PIXEL_SECONDS = 0.55e-6
# A pixel that shows only a flat background costs this share of another.
_EMPTY_PIXEL_SHARE = 0.25


class CaptureSize(NamedTuple):
    """How much a capture has to teach."""

    photos: int
    pixels: int
    """The mean number of pixels in a training photo."""
    coverage: float = 1.0
    """The share of those pixels that show the scene, and not a flat background."""
    detail: float = _USUAL_DETAIL
    """The mean difference in colour between neighbouring pixels that show the scene."""
    largest: int = 0
    """The number of pixels in the largest training photo, if that is known."""

    @property
    def samples(self) -> float:
        """The number of pixels, in all photos together, that show the scene."""
        return self.photos * self.pixels * self.coverage


class Budget(NamedTuple):
    steps: int
    primitives: int
    strides: tuple[int, ...]


def check_effort(effort: float) -> None:
    if not MIN_EFFORT <= effort <= MAX_EFFORT:
        raise InputError(f"--effort is {effort:g}. It must be from {MIN_EFFORT:g} to {MAX_EFFORT:g}, and 1 is usual.")


def budget(capture: CaptureSize, effort: float = 1.0) -> Budget:
    """Sizes a run that takes minutes on a CPU at an effort of 1.

    The time and the primitives grow as the square root of what there is to learn, and with how detailed that is.
    The steps are as many as then fit into the time.
    """
    detail = _clamp(capture.detail / _USUAL_DETAIL, 0.9, 2.0)
    covered_pixels = capture.pixels * capture.coverage
    usual_primitives = _clamp(34_000 * math.sqrt(capture.samples / 12e6) * detail**0.6, _MIN_PRIMITIVES, 300_000)
    primitives = min(primitives_for(usual_primitives, effort), _most_primitives(capture))

    pixels_per_step = _PIXELS_PER_STEP * effort**_PIXELS_POWER
    stride = max(1, round(math.sqrt(capture.pixels * max(capture.coverage, _EMPTY_PIXEL_SHARE) / pixels_per_step)))
    costly_pixels = (covered_pixels + _EMPTY_PIXEL_SHARE * (capture.pixels - covered_pixels)) / stride**2
    step_seconds = _STEP_SECONDS + _PRIMITIVE_SECONDS * primitives + _PIXEL_SECONDS * costly_pixels
    seconds = 32 * effort * math.sqrt(capture.photos) * max(capture.coverage, 0.05) ** 0.25 * detail**0.6

    fewest_steps = steps_for(_clamp(_MIN_EPOCHS * capture.photos, 2000, _MAX_STEPS), effort)
    steps = _clamp(round(seconds / step_seconds, -2), fewest_steps, steps_for(_MAX_STEPS, effort))
    return Budget(int(steps), primitives, strides=(stride,))


def card_budget(capture: CaptureSize, effort: float = 1.0) -> Budget:
    """Sizes a run for a card, which is quick enough to go on until more would only overfit."""
    most_steps = max(_MAX_STEPS, _MIN_CARD_EPOCHS * capture.photos)
    steps = steps_for(_clamp(_CARD_EPOCHS * capture.photos, _MIN_CARD_STEPS, most_steps), effort)
    primitives = min(_CARD_PRIMITIVES * budget(capture, effort).primitives, _most_primitives(capture))
    return Budget(steps, primitives, strides=(1,))


def crowding(capture: CaptureSize, primitives: int) -> float:
    """Returns 0 for primitives that each have plenty of the photos' pixels, and 1 for as many as are of any use."""
    pixels = capture.samples / primitives
    return _clamp((_PLENTY_OF_PIXELS - pixels) / (_PLENTY_OF_PIXELS - _MIN_PIXELS_PER_PRIMITIVE), 0.0, 1.0)


def _most_primitives(capture: CaptureSize) -> int:
    return max(_MIN_PRIMITIVES, int(round(capture.samples / _MIN_PIXELS_PER_PRIMITIVE, -3)))


def steps_for(usual_steps: float, effort: float) -> int:
    return int(round(usual_steps * effort**_STEPS_POWER, -2))


def primitives_for(usual_primitives: float, effort: float) -> int:
    return int(round(usual_primitives * effort**_PRIMITIVES_POWER, -3))


def dropout_for(effort: float) -> float:
    return _clamp(_DROPOUT_PER_LOG_EFFORT * math.log(effort), 0.0, _MOST_DROPOUT)


def image_size_for(usual_size: int, effort: float) -> int:
    """Less effort does not shrink the photos. A step then takes fewer of their pixels, which keeps more detail."""
    return round(usual_size * max(1.0, effort) ** _IMAGE_SIZE_POWER)


def _clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
