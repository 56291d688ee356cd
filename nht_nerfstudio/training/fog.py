"""Fog and floaters.

Fog is made of faint primitives that have drifted up to the cameras, or have grown until they reach them.

There they act as a filter on one or two photos, whose exposure they learn. In any other view they are a stain.
Floaters hang in space that the photos show to be empty, where they paint a background.
"""

import math

import torch
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.stereo.free_space import FreeSpace
from nht_nerfstudio.training import ranks

# A camera's clearance is the distance within which this share of the primitives lies. Fog is a far smaller share.
_NEAREST_SHARE = 0.02
# Fog lies within this share of some camera's clearance.
_FOG_DISTANCE = 0.8
# A surface that a camera passes closely is more opaque than this.
_MAX_FOG_OPACITY = 0.25
# Clearances are taken from a sample of about this many primitives.
_SAMPLE = 10_000
_CAMERAS_AT_ONCE = 16
_DEAD_LOGIT = -10.0
# If more than this share of the scene seems to float, it is the depth maps that are wrong.
_MAX_FLOATER_SHARE = 0.5

STEPS_PER_LIMIT = 40
"""Sizes are limited at every multiple of this step. They grow little in between."""
# A standard deviation is at most this share of the distance to the nearest camera, of a sample of so many.
_MAX_SIZE_PER_DISTANCE = 0.2
_SAMPLED_CAMERAS = 128


def clear_fog(primitives: Primitives, camera_centres: Tensor) -> None:
    """Makes the fog round the cameras [C, 3] invisible, in place. Every strategy then takes it for dead."""
    centres = primitives.centres.nan_to_num()
    sample = centres[:: math.ceil(len(centres) / _SAMPLE)]
    is_faint = primitives.opacities.sigmoid() < _MAX_FOG_OPACITY
    faint = centres[is_faint]
    is_near = torch.zeros_like(faint[:, 0], dtype=torch.bool)
    for cameras in camera_centres.to(centres).split(_CAMERAS_AT_ONCE):
        clearances = torch.cdist(cameras, sample).quantile(_NEAREST_SHARE, dim=1, keepdim=True)
        is_near |= (torch.cdist(cameras, faint) < _FOG_DISTANCE * clearances).any(dim=0)
    primitives.opacities.masked_fill_(is_faint.masked_scatter(is_faint, is_near), _DEAD_LOGIT)


def clear_floaters(primitives: Primitives, free_space: FreeSpace) -> Tensor:
    """Makes the primitives that the photos have seen through invisible, in place, and returns [N] which those are."""
    votes = free_space.contains(primitives.centres.nan_to_num()).float()
    ranks.max_over_ranks(votes)  # Unlike processors may round their depth maps differently.
    is_floater = votes > 0
    is_floater &= votes.mean() <= _MAX_FLOATER_SHARE
    primitives.opacities.masked_fill_(is_floater, _DEAD_LOGIT)
    return is_floater


def limit_sizes(primitives: Primitives, camera_centres: Tensor) -> None:
    """Shortens, in place, each axis that reaches towards the cameras [C, 3]. Triangles have no such tails."""
    if not primitives.kind.scales_are_lengths:
        return
    centres = primitives.centres.nan_to_num()
    sample = camera_centres[:: math.ceil(len(camera_centres) / _SAMPLED_CAMERAS)].to(centres)
    distances = torch.full_like(primitives.opacities, math.inf)
    for cameras in sample.split(_CAMERAS_AT_ONCE):
        distances = distances.minimum(torch.cdist(cameras, centres).amin(dim=0))
    longest = (_MAX_SIZE_PER_DISTANCE * distances).clamp(min=torch.finfo(distances.dtype).tiny)
    primitives.scales.clamp_(max=longest.log()[:, None])
