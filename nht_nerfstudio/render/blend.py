"""The options and the results of alpha blending, which the rasteriser and the reference share."""

from typing import Literal, NamedTuple, get_args

from torch import Tensor

from nht_nerfstudio.primitives import Kind

Encoding = Literal["sincos", "cos", "relu", "identity", "sh"]
"""With "sh" there is no texture: the 48 features are the spherical harmonics of an ordinary splat's colour."""
ENCODINGS: tuple[Encoding, ...] = get_args(Encoding)

SH_FEATURES = 48
SH_BASE = 0.28209479
"""The spherical harmonic of degree 0 has this value."""
SURFACE_PLANES = 5


class BlendOptions(NamedTuple):
    """What a hit adds to a pixel. The defaults are the paper's."""

    encoding: Encoding | Literal["flat"] = "sincos"
    """This function encodes a hit's latents (NHT, section 4.2). With "flat", the features are blended as they are."""
    min_weight: float = 0.0
    """A hit whose alpha times transmittance is less than this counts as a miss."""
    pixel_filter: float = 0.0
    """The variance of the anti-aliasing filter, in pixels squared. A filtered picture has no gradient."""
    cull_by_centre: bool = False
    """Whether only the primitives within `RayGrid.centre_limits` are drawn."""
    median: bool = False
    """Whether the surface is the one at which a ray is half absorbed: the mean over transmittances from 0.6 to 0.4.
    It is whole where the accumulation is over 0.6. Only the CPU draws it, and it has no gradient."""


PAPER_BLEND = BlendOptions()


class Blended(NamedTuple):
    """Sums over each ray's hits, weighted by alpha times transmittance (NHT, equation 3)."""

    harmonics: Tensor
    """[C, H, W] encoded features."""
    accumulation: Tensor
    """[H, W] the weights alone."""
    surface: Tensor | None
    """[5, H, W] the distance along the ray, the normal in the camera's frame, and the distance squared. It is None
    unless it was asked for."""


class Surface(NamedTuple):
    """The planes of `Blended.surface` by name. Divide by the accumulation to get means."""

    distance: Tensor
    """[H, W] the blended distance along the ray."""
    normal: Tensor
    """[3, H, W] the blended normal, in the camera's frame."""
    distance_squared: Tensor
    """[H, W] the blended square of the distance."""

    @classmethod
    def of(cls, planes: Tensor) -> "Surface":
        return cls(distance=planes[0], normal=planes[1:4], distance_squared=planes[4])


def channel_count(features: int, encoding: str, kind: Kind) -> int:
    """Returns the number of harmonics per pixel that come of `features` per primitive."""
    if encoding == "sh":
        return 3
    if encoding == "flat":
        return features
    latents = features // kind.vertices
    return 2 * latents if encoding == "sincos" else latents
