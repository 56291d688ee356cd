"""The primitives as the page's shaders read them: one record each, of a whole number of 16-byte texels.

| Texel | Holds |
|---|---|
| 0 | The centre as three float32, the opacity's logit, and a triangle's log sharpness. |
| 1 | An ellipsoid's quaternion and log scales, or a triangle's first two arms and the logarithm of their unit. |
| 2 on | Two latents each. A latent is its value at the centre and its slopes along the primitive's own three axes. |

All but the centre are zigzag-coded 16-bit multiples of a step. app/shaders/records.glsl reads them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.primitives.hits import MAX_LOG_SCALE
from nht_nerfstudio.scene.appearance import Appearance

# The harmonics of six latents fill the four colour attachments that WebGL2 promises, at three channels each.
LATENTS_PER_PASS = 6

_LOGIT_STEP = 2.0**-5
_LOG_STEP = 2.0**-7
_UNIT_STEP = 2.0**-12
# A latent's value and slopes are quantised to this many steps in their mean size, and to at most the coarsest step.
_STEPS_PER_MEAN = 32
_COARSEST_STEP = 1 / 16
_MAX_INTEGER = 2**15 - 1


class Records(NamedTuple):
    data: np.ndarray
    """[N, 16 * texels] bytes."""
    steps: dict[str, float | list[float]]
    """What the integers are multiples of, by the names of `Steps` in app/scene/contents.js."""


def padded_latents(appearance: Appearance) -> int:
    """Returns the number of latents in a textured scene's records, which fill whole blending passes."""
    return math.ceil(appearance.latents / LATENTS_PER_PASS) * LATENTS_PER_PASS


def records_from(primitives: Primitives, appearance: Appearance) -> Records:
    """Packs finite primitives that are on the CPU."""
    if appearance.textured:
        latents = _affine_latents(primitives, appearance)
        latent_steps = _latent_steps(latents)
        latents = functional.pad(latents, (0, 0, 0, padded_latents(appearance) - appearance.latents))
    else:
        # Each coefficient of the spherical harmonics takes the place of a latent, as red, green, blue and 0.
        latents = functional.pad(primitives.features.unflatten(1, (-1, 3)), (0, 1))
        latent_steps = _latent_steps(latents)

    geometry = _GEOMETRY_STEPS[primitives.kind.name](primitives)
    fields = [
        primitives.centres.numpy().astype("<f4", order="C"),
        _zigzag(primitives.opacities[:, None] / _LOGIT_STEP),
        _zigzag(geometry),
        _zigzag((latents / latent_steps).flatten(1)),
    ]
    data = np.concatenate([field.view(np.uint8) for field in fields], axis=1)
    return Records(data, {"logit": _LOGIT_STEP, "log": _LOG_STEP, "unit": _UNIT_STEP, "latent": latent_steps.tolist()})


def _affine_latents(primitives: Primitives, appearance: Appearance) -> Tensor:
    """Returns [N, latents, 4]. Interpolation between vertices (NHT, section 4.1) is affine in the primitive's frame."""
    simplex = torch.tensor(appearance.kind.simplex, dtype=torch.float64)
    vertices_from_affine = functional.pad(simplex - simplex.mean(0), (1, 0), value=1)
    vertex_features = primitives.features.unflatten(1, (appearance.kind.vertices, appearance.latents))
    affine = vertex_features.mT @ vertices_from_affine.inverse().T.float()
    if appearance.feature_encoding in ("sincos", "cos"):
        affine[..., 0] = (affine[..., 0] + math.pi) % math.tau - math.pi
    return functional.pad(affine, (0, 4 - appearance.kind.vertices))


def _latent_steps(latents: Tensor) -> Tensor:
    steps = (latents.abs().mean((0, 1)) / _STEPS_PER_MEAN).clamp(max=_COARSEST_STEP)
    return steps.where(steps > 0, 1)


def _ellipsoid_steps(primitives: Primitives) -> Tensor:
    """Returns [N, 9] the rest of texel 0 and all of texel 1, in steps."""
    log_scales = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    shape = torch.cat([unit_quats(primitives.quats) / _UNIT_STEP, log_scales / _LOG_STEP], dim=1)
    return functional.pad(shape, (1, 8 - shape.shape[1]))


def _triangle_steps(primitives: Primitives) -> Tensor:
    """Returns the same for triangles. An arm leads from the centre to a corner, and the three arms sum to zero."""
    arms = primitives.means[:, :6] - primitives.centres.repeat(1, 2)
    largest = arms.abs().amax(1, keepdim=True)
    # A whole logarithm costs few bits, and the arms make up for the rounding.
    log_unit = largest.clamp(min=1e-30).log().floor()
    log_sharpness = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    fields = [log_sharpness / _LOG_STEP, arms / log_unit.exp() / _UNIT_STEP, log_unit]
    return functional.pad(torch.cat(fields, dim=1), (0, 1))


def _zigzag(steps: Tensor) -> np.ndarray:
    """Rounds to integers, and codes them so that small ones of either sign have a high byte of zero."""
    integers = steps.round().clamp(-_MAX_INTEGER, _MAX_INTEGER).short().contiguous().numpy()
    return ((integers << 1) ^ (integers >> 15)).astype("<u2")


_GEOMETRY_STEPS = {"gaussian": _ellipsoid_steps, "surfel": _ellipsoid_steps, "triangle": _triangle_steps}
