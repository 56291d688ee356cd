"""Bringing the colours of photos and videos into sRGB: colour profiles, wide gamuts and HDR.

Every curve is the same for all pictures, so a surface has one colour in all of them. The numbers that name primaries
and transfer functions are those of ITU-T H.273. PQ and HLG follow ITU-R BT.2100, tables 4 and 5.
"""

from functools import lru_cache
from typing import NamedTuple

import imagecodecs
import numpy as np

PQ = 16
HLG = 18
BT2020 = 9
# H.273 has no number for Adobe RGB.
ADOBE_RGB = -1

# These are the x and y of red, green and blue. All have the white of D65.
_PRIMARIES = {
    BT2020: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),  # DCI-P3, whose own white is shown as white
    12: (0.680, 0.320, 0.265, 0.690, 0.150, 0.060),  # Display P3
    ADOBE_RGB: (0.640, 0.330, 0.210, 0.710, 0.150, 0.060),
}
_SRGB_PRIMARIES = (0.640, 0.330, 0.300, 0.600, 0.150, 0.060)
_D65 = (0.3127, 0.3290)
_ADOBE_GAMMA = 563 / 256

# ITU-R BT.2408 puts paper white at this luminance, in cd/m².
_WHITE = 203.0
_HLG_PEAK = 1000.0
_BT2020_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], dtype=np.float32)
# Light up to this share of white is kept as it is. All that is brighter is squeezed into the rest of the range.
_KNEE = 0.6
_DISPLAY_GAMMA = 2.4

_RELATIVE_COLORIMETRIC = 1
_SPACE_FROM_CHANNELS = {1: (b"GRAY", "gray"), 3: (b"RGB ", "rgb"), 4: (b"CMYK", "cmyk")}


class Colours(NamedTuple):
    """What a file says that its values mean. A profile comes before the primaries, unless the picture is HDR."""

    primaries: int = 1
    transfer: int = 1
    profile: bytes | None = None
    """An ICC profile."""

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)

    @property
    def is_srgb(self) -> bool:
        if self.is_hdr:
            return False
        return _changes_nothing(self.profile) if self.profile else self.primaries not in _PRIMARIES


def in_srgb(samples: np.ndarray, colours: Colours) -> np.ndarray:
    """Converts [H, W, 3 or 4] uint8 or uint16. HDR is tone-mapped, and colours outside sRGB are clipped.

    The type stays, but for HDR, which comes as uint8. A fourth channel is alpha.
    """
    if colours.is_srgb:
        return samples
    rgb, alpha = samples[..., :3], samples[..., 3:]
    white = np.iinfo(samples.dtype).max
    if colours.is_hdr:
        rgb = np.rint(255 * _squeezed(hdr_light(rgb, colours)) ** (1 / _DISPLAY_GAMMA)).astype(np.uint8)
        alpha = (alpha // (white // 255)).astype(np.uint8)
    elif colours.profile:
        is_grey = colours.profile[16:20] == b"GRAY"
        converted = through_profile(rgb[..., :1] if is_grey else rgb, colours.profile)
        rgb = rgb if converted is None else converted
    else:
        levels = np.linspace(0, 1, white + 1, dtype=np.float32)
        light = levels**_ADOBE_GAMMA if colours.primaries == ADOBE_RGB else _srgb_light(levels)
        rgb = np.rint(white * _srgb_signal(_in_srgb_primaries(light[rgb], colours.primaries))).astype(samples.dtype)
    return np.concatenate([rgb, alpha], axis=2)


def through_profile(samples: np.ndarray, profile: bytes) -> np.ndarray | None:
    """Turns grey, RGB or CMYK [H, W, C] into sRGB. Returns None if the profile is damaged or for other channels."""
    signature, space = _SPACE_FROM_CHANNELS[samples.shape[2]]
    if profile[16:20] != signature:
        return None
    samples = np.ascontiguousarray(samples[..., 0] if space == "gray" else samples)
    srgb = imagecodecs.cms_profile("srgb")
    try:
        return imagecodecs.cms_transform(
            samples, profile, srgb, colorspace=space, outcolorspace="rgb", intent=_RELATIVE_COLORIMETRIC
        )
    except (RuntimeError, ValueError):
        return None


def hdr_light(signal: np.ndarray, colours: Colours) -> np.ndarray:
    """Turns [H, W, 3] PQ or HLG values into float32 light with sRGB's primaries, in which paper white is 1."""
    levels = np.linspace(0, 1, np.iinfo(signal.dtype).max + 1)
    if colours.transfer == PQ:
        luminance = _pq_luminance(levels).astype(np.float32)[signal]
    else:
        scene_light = _hlg_scene_light(levels).astype(np.float32)[signal]
        luminance = _HLG_PEAK * (scene_light @ _BT2020_LUMINANCE)[..., None] ** 0.2 * scene_light
    is_stated = colours.primaries == 1 or colours.primaries in _PRIMARIES
    return _in_srgb_primaries(luminance / _WHITE, colours.primaries if is_stated else BT2020)


def shown(light: np.ndarray) -> np.ndarray:
    """Turns linear light, in which paper white is 1, into uint8 sRGB."""
    finite = np.nan_to_num(light.astype(np.float32), posinf=1e6).clip(0, 1e6)
    return np.rint(255 * _srgb_signal(_squeezed(finite))).astype(np.uint8)


@lru_cache(maxsize=16)
def _changes_nothing(profile: bytes) -> bool:
    """There are many profiles of sRGB, and only what they do tells them from others."""
    grid = np.mgrid[0:256:51, 0:256:51, 0:256:51].astype(np.uint8).reshape(3, 1, -1).T
    probe = grid[..., :1] if profile[16:20] == b"GRAY" else grid
    converted = through_profile(probe, profile)
    return converted is None or bool(np.abs(converted.astype(int) - probe).mean() < 1)


def _in_srgb_primaries(light: np.ndarray, primaries: int) -> np.ndarray:
    matrix = np.linalg.solve(_xyz_from_rgb(_SRGB_PRIMARIES), _xyz_from_rgb(_PRIMARIES.get(primaries, _SRGB_PRIMARIES)))
    return (light @ matrix.T.astype(np.float32)).clip(min=0)


def _xyz_from_rgb(primaries: tuple[float, ...]) -> np.ndarray:
    x, y = np.reshape([*primaries, *_D65], (4, 2)).T
    xyz = np.stack([x, y, 1 - x - y]) / y
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3])


def _squeezed(light: np.ndarray) -> np.ndarray:
    excess = (light - _KNEE).clip(min=0)
    return np.minimum(light, _KNEE) + excess / (1 + excess / (1 - _KNEE))


def _srgb_light(signal: np.ndarray) -> np.ndarray:
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _srgb_signal(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light.clip(max=1) ** (1 / 2.4) - 0.055)


def _pq_luminance(signal: np.ndarray) -> np.ndarray:
    root = signal ** (1 / 78.84375)
    return 10_000 * ((root - 0.8359375).clip(min=0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)


def _hlg_scene_light(signal: np.ndarray) -> np.ndarray:
    upper_half = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(signal <= 0.5, signal**2 / 3, upper_half)
