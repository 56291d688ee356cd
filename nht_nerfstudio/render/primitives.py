"""What the rasteriser and the reference take and give."""

from typing import Literal, NamedTuple, get_args

from torch import Tensor

Encoding = Literal["sincos", "cos", "relu", "identity", "sh"]
"""With "sh" there is no texture: the 48 features are the spherical harmonics of an ordinary splat's colour."""
ENCODINGS: tuple[Encoding, ...] = get_args(Encoding)
KERNELS = ("sincos", "cos", "relu", "identity", "flat")  # In the order of csrc/core/args.h.

SH_FEATURES, SH_BASE = 48, 0.28209479  # The second is the basis function of degree 0.
SURFACE_PLANES = 5

KindName = Literal["gaussian", "surfel", "triangle"]


class Kind(NamedTuple):
    """A kind of primitive. Each has a header in csrc/core."""

    name: KindName
    widths: tuple[int, int, int]
    """Of means, quats and scales."""
    simplex: tuple[tuple[float, ...], ...]
    """The vertices that carry the features: in standard deviations along the primitive's axes, or for a triangle
    along its edges from the first corner."""

    @property
    def vertices(self) -> int:
        return len(self.simplex)


GAUSSIAN = Kind(
    "gaussian", (3, 4, 3), ((6**0.5, -(2**0.5), -1), (-(6**0.5), -(2**0.5), -1), (0, 8**0.5, -1), (0, 0, 3))
)
SURFEL = Kind("surfel", (3, 4, 2), ((3**0.5, -1), (-(3**0.5), -1), (0, 2)))
TRIANGLE = Kind("triangle", (9, 0, 1), ((0, 0), (1, 0), (0, 1)))
KINDS = {kind.name: kind for kind in (GAUSSIAN, SURFEL, TRIANGLE)}  # In the order of csrc/core/args.h.


class Primitives(NamedTuple):
    """Textured primitives of one kind, before activation, in gsplat's layout."""

    means: Tensor
    """[N, 3]. For triangles [N, 9], their three corners."""
    quats: Tensor
    """[N, 4] (w, x, y, z), of any length. For triangles [N, 0]."""
    scales: Tensor
    """[N, 3] logarithms. For surfels [N, 2]. For triangles [N, 1], that of the window's exponent."""
    opacities: Tensor
    """[N] logits."""
    features: Tensor
    """[N, F], vertex-major: an equal share for each vertex of the kind's simplex."""

    @property
    def kind(self) -> Kind:
        return {1: TRIANGLE, 2: SURFEL}.get(self.scales.shape[-1], GAUSSIAN)

    @property
    def centres(self) -> Tensor:
        """[N, 3]"""
        return self.means.unflatten(1, (3, 3)).mean(1) if self.kind is TRIANGLE else self.means


class Shading(NamedTuple):
    """What a hit adds to a pixel. The defaults are the paper's."""

    encoding: Encoding | Literal["flat"] = "sincos"
    """With "flat", it is the primitive's features as they are."""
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
    """[5, H, W] the distance along the ray, the normal in the camera's frame, and the distance squared. None unless
    asked for."""


def channel_count(features: int, encoding: str, kind: Kind) -> int:
    """The harmonics per pixel that come of `features` per primitive."""
    return {"sincos": features // kind.vertices * 2, "sh": 3, "flat": features}.get(encoding, features // kind.vertices)
