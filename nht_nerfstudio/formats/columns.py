"""Primitives as a table of independent numbers, which is the form that is rounded and coded. See docs/formats.md.

The columns lie in groups. In each, a primitive has one step size, which follows from how much that group shows.

| Group | An ellipsoid | A triangle |
|---|---|---|
| Centre | The centre. | The centroid. |
| Frame | The rotation, as modified Rodrigues parameters. | The arms from the centroid to the first two corners. |
| Size | The log scales, and the opacity's logit. | The log sharpness, and the opacity's logit. |
| Values | Each latent at the centre. | Likewise. |
| Slopes | A group for each of its axes, with each latent's slope along it. | Likewise. |

With spherical harmonics, the values are the base colour, and one group of slopes holds the higher bands.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.scene.appearance import Appearance

CENTRE, FRAME, SIZE, VALUES = range(4)
"""The indices of the first groups. The slopes follow."""

# Log scales and logits are clamped to this size, beyond which they draw no differently.
MAX_LOG = 30.0


def group_widths(appearance: Appearance) -> list[int]:
    kind = appearance.kind
    textures = [appearance.latents] * kind.vertices if appearance.textured else [3, appearance.num_features - 3]
    return [3, 3 if kind.widths.quats else 6, kind.widths.scales + 1, *textures]


def is_periodic(appearance: Appearance) -> bool:
    """Tells whether a whole turn can be added to a latent without changing the picture."""
    return appearance.feature_encoding in ("sincos", "cos")


def columns_from(primitives: Primitives, appearance: Appearance) -> Tensor:
    """Returns [N, C] for primitives that are finite."""
    centres = primitives.centres
    if primitives.kind.widths.quats:
        quats = unit_quats(primitives.quats)
        real, imaginary = quats.where(quats[:, :1] >= 0, -quats).split([1, 3], dim=1)
        frame = imaginary / (1 + real)
    else:
        frame = primitives.means[:, :6] - centres.repeat(1, 2)
    size = torch.column_stack([primitives.scales, primitives.opacities]).clamp(-MAX_LOG, MAX_LOG)
    features = primitives.features
    if appearance.textured:
        at_vertices = features.unflatten(1, (appearance.kind.vertices, appearance.latents))
        affine = _vertices_from_affine(appearance).inverse().to(features) @ at_vertices
        if is_periodic(appearance):
            affine[:, 0] = (affine[:, 0] + math.pi) % math.tau - math.pi
        features = affine.flatten(1)
    return torch.cat([centres, frame, size, features], dim=1)


def primitives_from(columns: Tensor, appearance: Appearance) -> Primitives:
    """Undoes `columns_from`. Gradients reach the columns."""
    kind = appearance.kind
    centres, frame, scales, opacities, features = columns.split(
        [*group_widths(appearance)[:SIZE], kind.widths.scales, 1, appearance.num_features], dim=1
    )
    if kind.widths.quats:
        squares = frame.square().sum(1, keepdim=True)
        means = centres
        quats = torch.cat([1 - squares, 2 * frame], dim=1) / (1 + squares)
    else:
        first, second = frame.split(3, dim=1)
        means = torch.cat([centres + first, centres + second, centres - first - second], dim=1)
        quats = frame[:, :0]
    if appearance.textured:
        latents = torch.eye(appearance.latents, dtype=torch.float64)
        features = features @ torch.kron(_vertices_from_affine(appearance), latents).T.to(columns)
    return Primitives(kind, means, quats, scales, opacities[:, 0], features).map(Tensor.contiguous)


def _vertices_from_affine(appearance: Appearance) -> Tensor:
    """Interpolation between vertices (NHT, section 4.1) is affine in the primitive's frame."""
    simplex = torch.tensor(appearance.kind.simplex, dtype=torch.float64)
    return functional.pad(simplex - simplex.mean(0), (1, 0), value=1)
