"""A picture in memory, and how near another comes to it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.image.nhti import MAX_PIXELS, MAX_SIDE
from nht_nerfstudio.image.tone import Samples, Tone, mu_law

_ROWS_AT_ONCE = 128


class Picture(NamedTuple):
    samples: Samples
    depth: int
    """The bits of a sample where it came from, which a compression ratio is measured against."""
    white: float | None = None
    """Of linear light, if its source states one."""

    @classmethod
    def of(cls, array: NDArray[np.generic], name: str) -> "Picture":
        """From [H, W] or [H, W, C]. `name` is for the InputError."""
        samples: Samples = array[..., None] if array.ndim == 2 else array
        if samples.ndim != 3 or not 1 <= samples.shape[2] <= 4:
            raise InputError(f"{name} has the shape {array.shape}. Give one picture, as [height, width, 1 to 4].")
        check_size(samples.shape[1], samples.shape[0], name)
        kind, depth = samples.dtype.kind, 8 * samples.itemsize
        if kind == "u" and depth <= 16:
            return cls(samples.astype(f"u{samples.itemsize}", copy=False), depth)
        if kind != "f":
            raise InputError(f"{name} has samples of type {samples.dtype}. Convert them to uint8, uint16 or floats.")
        with np.errstate(over="ignore"):
            samples = samples.astype(np.float32, copy=False)
        if not np.isfinite(samples).all():
            raise InputError(f"{name} has samples that are infinite or not a number. Replace them with finite ones.")
        return cls(samples, depth)

    @property
    def pixels(self) -> int:
        return self.samples.shape[0] * self.samples.shape[1]

    @property
    def raw_bytes(self) -> float:
        return self.samples.size * self.depth / 8

    @property
    def tone(self) -> Tone:
        return Tone.of(self.samples, self.white)


def check_size(width: int, height: int, name: str) -> None:
    if min(width, height) < 1 or max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(
            f"{name} is {width}x{height} pixels. Keep each side from 1 to {MAX_SIDE}, "
            f"and the whole within {MAX_PIXELS // 10**6} megapixels."
        )


def squared_errors(decoded: Samples, samples: Samples, tone: Tone) -> NDArray[np.float32]:
    """[H, W] the mean over the fitted channels, with a peak of 1. Linear light is compared in mu-law."""
    errors = np.empty(samples.shape[:2], np.float32)
    for first in range(0, len(samples), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        a, b = (part[rows, :, : tone.fitted_channels] / np.float64(tone.full) for part in (decoded, samples))
        if tone.linear:
            for part in a, b:
                part[..., : tone.colours] = mu_law(part[..., : tone.colours], tone.white)
        elif tone.has_alpha and not tone.opaque:
            a[..., :-1] = np.where(b[..., -1:] == 0, b[..., :-1], a[..., :-1])  # Hidden colours are not stored.
        errors[rows] = np.square(a - b).mean(2)
    return errors


def psnr(errors: NDArray[np.floating]) -> float:
    mean = float(errors.mean(dtype=np.float64))
    return -10 * math.log10(mean) if mean else math.inf
