"""Finding what passed through a photo: people, cars and animals.

Such a thing is a patch of cells whose mean colour is far from the render's. Detail that has not been learnt yet has
errors of both signs, which cancel in a cell. Neighbours vote, as in RobustNeRF (https://arxiv.org/abs/2302.00833).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.corrections.cells import cell_means, spread_over_pixels


class _Core(NamedTuple):
    """A patch has a core in which most of so many cells a side are far off."""

    side: int
    times_median: float
    """A cell is far off if its error is so many times the median cell's, and no less than the floor."""
    floor: float


# A small thing has to stand out more than a large one.
_CORES = _Core(side=5, times_median=4.0, floor=0.04), _Core(side=3, times_median=8.0, floor=0.1)
_CORE_VOTES = 0.6
_MARGIN_SIDE = 5


def find_transients(render: Tensor, photo: Tensor, mask: Tensor | None = None, caution: float = 1.0) -> Tensor:
    """Returns [H, W]: 1 where the photo [3, H, W] shows something that the render lacks, and 0 elsewhere.

    The `caution` multiplies the least error that counts.
    """
    residuals = render - photo if mask is None else (render - photo) * mask
    errors = cell_means(residuals).abs().amax(0, keepdim=True)
    median = errors.where(errors > 0, torch.nan).nanmedian().nan_to_num()
    votes = torch.zeros_like(errors)
    for side, times_median, floor in _CORES:
        is_far_off = (errors > (times_median * median).clamp(min=caution * floor)).float()
        votes.clamp_(min=functional.avg_pool2d(is_far_off, side, 1, side // 2, count_include_pad=False))
    patches = functional.max_pool2d((votes > _CORE_VOTES).float(), _MARGIN_SIDE, 1, _MARGIN_SIDE // 2)
    return spread_over_pixels(patches[0], *render.shape[1:])
