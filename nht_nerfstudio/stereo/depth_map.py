"""What is known of how far away the things in a photo are."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.stereo.thumbnail import Thumbnail


class DepthMap(NamedTuple):
    """Bounds on the distance along the rays of a photo, at a thumbnail's resolution."""

    stride: int
    """An entry covers a square of so many of the photo's pixels a side."""
    logs: Tensor
    """[2, h, w] the logarithms of the least and the greatest distance. They are infinite where nothing is known."""
    far_share: float
    """The share of the photo that is only known to be far away."""
    far_colour: Tensor
    """[3] the mean colour of that part."""

    @classmethod
    def of(cls, photo: Thumbnail, least: Tensor, greatest: Tensor) -> DepthMap:
        """Takes distances [pixels] with NaN for unknown.

        A pixel of the photo may lie on either side of an edge, so an entry's bounds take in those of its neighbours.
        """
        outwards = torch.stack([-least.log(), greatest.log()]).view(2, photo.height, photo.width)
        widest = functional.max_pool2d(outwards.nan_to_num(-math.inf, math.inf), 3, stride=1, padding=1)
        widest = widest.where(~outwards.isnan(), math.inf)
        is_far = least.isfinite() & greatest.isinf()
        return cls(
            photo.stride,
            logs=widest * torch.tensor([-1, 1])[:, None, None],
            far_share=float(is_far.float().mean()),
            far_colour=photo.colours[is_far].mean(0),
        )

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Returns `logs` [2, len(rows), len(columns)] at those rows and columns of the photo."""
        height, width = self.logs.shape[1:]
        in_rows = self.logs.index_select(1, (rows // self.stride).clamp(max=height - 1))
        return in_rows.index_select(2, (columns // self.stride).clamp(max=width - 1))
