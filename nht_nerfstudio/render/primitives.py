"""What the rasteriser and the reference take and give."""

from typing import Literal, NamedTuple, get_args

from torch import Tensor

Encoding = Literal["sincos", "cos", "relu", "identity"]
ENCODINGS: tuple[Encoding, ...] = get_args(Encoding)  # In the order of csrc/core/args.h.

VERTICES = 4


class Primitives(NamedTuple):
    """Textured Gaussians, before activation, in gsplat's layout."""

    means: Tensor
    """[N, 3]"""
    quats: Tensor
    """[N, 4] (w, x, y, z), of any length."""
    scales: Tensor
    """[N, 3] logarithms."""
    opacities: Tensor
    """[N] logits."""
    features: Tensor
    """[N, F], vertex-major: F / 4 for each vertex of the tetrahedron."""


class Shading(NamedTuple):
    """What a hit adds to a pixel. The defaults are the paper's."""

    encoding: Encoding = "sincos"
    min_weight: float = 0.0
    """A hit whose alpha times transmittance is less counts as a miss."""


PAPER_SHADING = Shading()


class Blended(NamedTuple):
    """Sums over each ray's hits, weighted by alpha times transmittance."""

    harmonics: Tensor
    """[C, H, W] encoded features."""
    accumulation: Tensor
    """[H, W] the weights alone."""
    surface: Tensor | None
    """[4, H, W] the distance along the ray, then the normal in the camera's frame. None unless asked for."""


def channel_count(features: int, encoding: Encoding) -> int:
    """The harmonics per pixel that come of `features` per primitive."""
    return features // VERTICES * (2 if encoding == "sincos" else 1)
