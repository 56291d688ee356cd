"""The primitives as the page's shaders read them: one record each, of a whole number of 16-byte texels.

| Texel | Holds |
|---|---|
| 0 | The centre as three float32, the opacity's logit, and a triangle's log sharpness. |
| 1 | An ellipsoid's quaternion and log scales, or a triangle's first two arms and the logarithm of their unit. |
| 2 on | Two latents each. A latent is its value at the centre and its slopes along the primitive's own three axes. |

All but the centre are zigzag-coded 16-bit multiples of a step.
app/scene/records.js makes the records from the page's chunks, and app/shaders/records.glsl reads them.
"""

import math
from collections.abc import Sequence

from nht_nerfstudio.formats.columns import VALUES, group_widths
from nht_nerfstudio.formats.quantised import Quantised
from nht_nerfstudio.scene.appearance import Appearance

# The harmonics of six latents fill the four colour attachments that WebGL2 promises, at three channels each.
LATENTS_PER_PASS = 6

_TEXEL_BYTES = 16
_LOGIT_STEP = 2.0**-9
_LOG_STEP = 2.0**-10
_UNIT_STEP = 2.0**-13
# The features' step is the finest with which the largest fits, within these limits.
_FEATURE_STEPS = 2.0**-24, 2.0**-4
_MAX_INTEGER = 2**15 - 1


def padded_latents(appearance: Appearance) -> int:
    """Returns the number of latents in a textured scene's records, which fill whole blending passes."""
    return math.ceil(appearance.latents / LATENTS_PER_PASS) * LATENTS_PER_PASS


def record_bytes(appearance: Appearance) -> int:
    """Each coefficient of spherical harmonics takes the place of a latent, as red, green, blue and 0."""
    latents = padded_latents(appearance) if appearance.textured else appearance.num_features // 3
    return _TEXEL_BYTES * (2 + latents // 2)


def record_steps(appearance: Appearance, levels: Sequence[Quantised]) -> dict[str, float]:
    """Returns what the integers are multiples of, as the `Steps` of app/scene/contents.js."""
    first_feature = sum(group_widths(appearance)[:VALUES])
    sizes = [float(level.columns[:, first_feature:].abs().max()) for level in levels if len(level.columns) > 0]
    finest, coarsest = _FEATURE_STEPS
    latent = min(max(max(sizes, default=0) / _MAX_INTEGER, finest), coarsest)
    return {"logit": _LOGIT_STEP, "log": _LOG_STEP, "unit": _UNIT_STEP, "latent": latent}
