"""Between a picture's samples and the range [0, 1] that it is fitted in."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MU = 5000
_SAMPLES_AT_ONCE = 1 << 18
Samples = NDArray[Any]
"""[height, width, channels] of uint8, uint16 or float32: grey, grey and alpha, RGB or RGBA."""


class Tone(NamedTuple):
    """Integer samples are fitted as they are. Floats are linear light, and their colours are fitted in mu-law."""

    bits: int
    """8 or 16 for integers, and 32 for floats."""
    channels: int
    opaque: bool = False
    """There is an alpha channel, which is full everywhere and is not fitted."""
    white: float = 1.0
    """The value whose mu-law is 1."""
    low: float = 0.0
    high: float = 1.0
    """The mu-law values at the ends of the fitted range."""

    @classmethod
    def of(cls, samples: Samples, white: float | None = None) -> "Tone":
        tone = cls(8 * samples.itemsize, samples.shape[2])
        tone = tone._replace(opaque=tone.has_alpha and bool((samples[..., -1] == tone.full).all()))
        if not tone.linear:
            return tone
        colours = samples[..., : tone.colours]
        ends = np.array([min(colours.min(), 0), colours.max()], np.float64)
        if white is None:
            # The peak, unless a small bright light would then press the rest into the curve's linear toe.
            some = np.abs(colours[:: 1 + len(colours) // 512, :: 1 + colours.shape[1] // 512])
            typical = float(np.median(some[some > 0])) if some.any() else math.inf
            white = float(np.float32(max(min(np.abs(ends).max(), MU * typical), 1e-30)))
        low, high = mu_law(ends, white).astype(np.float32).tolist()
        return tone._replace(white=white, low=low, high=float(np.float32(max(high, low + 0.01))))

    @property
    def linear(self) -> bool:
        return self.bits == 32

    @property
    def full(self) -> int:
        return 1 if self.linear else 2**self.bits - 1

    @property
    def has_alpha(self) -> bool:
        return self.channels % 2 == 0

    @property
    def colours(self) -> int:
        return self.channels - self.has_alpha

    @property
    def fitted_channels(self) -> int:
        return self.channels - self.opaque

    @property
    def dtype(self) -> type[np.generic]:
        return np.float32 if self.linear else np.uint8 if self.bits == 8 else np.uint16

    def to_unit(self, samples: Samples) -> NDArray[np.float32]:
        """[fitted_channels, height, width]"""
        planes = np.empty((self.fitted_channels, *samples.shape[:2]), np.float32)
        for index, plane in enumerate(planes):
            if self.linear and index < self.colours:
                plane[:] = (mu_law(samples[..., index], self.white) - self.low) / (self.high - self.low)
            else:
                np.clip(samples[..., index] / np.float32(self.full), 0, 1, out=plane)
        if self.has_alpha and not self.linear and (hidden := planes[-1] == 0).any() and not self.opaque:
            # Whatever lies under alpha 0 would take bits for nothing.
            for plane in planes[:-1]:
                plane[hidden] = 0 if hidden.all() else plane[~hidden].mean()
        return planes

    def from_unit(self, planes: NDArray[np.float32]) -> NDArray[np.float32]:
        """[height, width, channels] on the samples' scale, and not yet rounded."""
        values = np.full((*planes.shape[1:], self.channels), self.full, np.float32)
        for index, plane in enumerate(planes):
            if self.linear and index < self.colours:
                law = (plane.astype(np.float64) * (self.high - self.low) + self.low) * math.log1p(MU)
                light = np.copysign(np.expm1(np.abs(law)), law) * (self.white / MU)
                values[..., index] = light.clip(np.finfo(np.float32).min, np.finfo(np.float32).max)
            else:
                values[..., index] = plane * self.full
        return values

    def rounded(self, values: NDArray[np.floating]) -> Samples:
        return (values if self.linear else np.rint(values)).astype(self.dtype)


def mu_law(light: NDArray[np.floating], white: float) -> NDArray[np.float64]:
    """The paper's curve, mirrored for negative values."""
    return np.copysign(np.log1p(np.abs(light, dtype=np.float64) * (MU / white)), light) / math.log1p(MU)


def for_display(samples: Samples, white: float, bits: int) -> Samples:
    """Linear light with premultiplied alpha -> sRGB integers with straight alpha.

    Light above 1 is compressed by Reinhard's curve, scaled so that `white` becomes 1.
    """
    bands = np.array_split(samples, 1 + samples.size // _SAMPLES_AT_ONCE)
    return np.concatenate([_band_for_display(band, white, Tone(bits, samples.shape[2])) for band in bands])


def _band_for_display(samples: Samples, white: float, tone: Tone) -> Samples:
    values = samples.astype(np.float64).clip(0, None)
    light = values[..., : tone.colours]
    if tone.has_alpha:
        np.divide(light, values[..., -1:], out=light, where=values[..., -1:] > 0)
    light[:] = (light * (1 + light / max(white, 1) ** 2) / (1 + light)).clip(0, 1)
    light[:] = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return tone.rounded(values.clip(0, 1) * tone.full)


def as_light(samples: Samples) -> Samples:
    """sRGB integers with straight alpha -> linear light with premultiplied alpha."""
    tone = Tone(8 * samples.itemsize, samples.shape[2])
    values = samples / np.float32(tone.full)
    coded = values[..., : tone.colours]
    coded[:] = np.where(coded < 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    if tone.has_alpha:
        coded *= values[..., -1:]
    return values
