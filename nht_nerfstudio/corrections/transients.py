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

    def find(self, errors: Tensor, median: Tensor, caution: float) -> Tensor:
        is_far_off = (errors > (self.times_median * median).clamp(min=caution * self.floor)).float()
        votes = functional.avg_pool2d(is_far_off, self.side, 1, self.side // 2, count_include_pad=False)
        return (votes > _CORE_VOTES).float()


# A small thing has to stand out more than a large one.
_LARGE = _Core(side=5, times_median=4.0, floor=0.04)
_SMALL = _Core(side=3, times_median=8.0, floor=0.1)
_CORE_VOTES = 0.6
# These are in cells: the margin round a core, and how far from a large thing's core its small parts may lie.
_MARGIN = 2
_REACH = 5


def find_transients(
    render: Tensor, photo: Tensor, mask: Tensor | None = None, caution: float = 1.0, only_small: bool = False
) -> Tensor:
    """Returns [H, W]: 1 where the photo [3, H, W] shows something that the render lacks, and 0 elsewhere.

    The `caution` multiplies the least error that counts.
    """
    residuals = render - photo if mask is None else (render - photo) * mask
    errors = cell_means(residuals).abs().amax(0, keepdim=True)
    median = errors.where(errors > 0, torch.nan).nanmedian().nan_to_num()
    large, small = (core.find(errors, median, caution) for core in (_LARGE, _SMALL))
    cores = small * (1 - _grown(large, _REACH)) if only_small else small.maximum(large)
    return spread_over_pixels(_grown(cores, _MARGIN)[0], *render.shape[1:])


def _grown(cells: Tensor, margin: int) -> Tensor:
    return functional.max_pool2d(cells, 2 * margin + 1, 1, margin)
