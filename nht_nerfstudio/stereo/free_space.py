"""The space that the photos have seen through, in which nothing can be."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nht_nerfstudio.stereo.depths import PhotoDepths

_MOST_PHOTOS = 48
# A point lies before a surface, or on it, with this margin in the logarithm of its distance.
_MARGIN = 0.06
# Depth maps have their errors, so this many must see through a point, and more than see a surface at it.
_MIN_CROSSINGS = 2


class FreeSpace:
    """Asks an even sample of the photos, on the `device` that trains."""

    def __init__(self, depths: Sequence[PhotoDepths], device: torch.device) -> None:
        chosen = depths[:: math.ceil(len(depths) / _MOST_PHOTOS)]
        self._photos = [one.photo for one in chosen]
        self._bounds = [_sure_bounds(one).to(device) for one in chosen]

    def contains(self, points: Tensor) -> Tensor:
        """[P] whether each of the points [P, 3] is in free space."""
        crossings = torch.zeros_like(points[:, 0])
        support = torch.zeros_like(crossings)
        for photo, bounds in zip(self._photos, self._bounds, strict=True):
            pixels, in_view = photo.project(points)
            least, greatest = bounds[:, pixels]
            logs = (points - photo.position.to(points)).norm(dim=1).log()
            is_before = logs < least - _MARGIN
            crossings += in_view & is_before
            support += in_view & ~is_before & (logs < greatest + _MARGIN) & greatest.isfinite()
        return (crossings >= _MIN_CROSSINGS) & (crossings > support)


def _sure_bounds(depths: PhotoDepths) -> Tensor:
    """[2, pixels] less the bounds of planes. A plane that was fitted too far away would have a true wall pruned."""
    bounds = depths.bounds.logs.flatten(1)
    _, greatest = bounds
    return bounds.where(~(depths.is_plain & greatest.isfinite()), torch.tensor([[-math.inf], [math.inf]]))
