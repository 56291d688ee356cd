"""Distances for the plain parts of photos, which stereo cannot match: walls, and what lies far behind the subject.

A plain region lies on a plane if its rim does, as a wall's lies on its corners, skirting and pictures. One that runs
out of the picture, fits no plane and hides nothing that other photos saw is taken for a background. That is the safer
mistake, because a primitive behind the scene is merely hidden, while one in it blocks other views.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.stereo.planes import Plane, Sightings, find_planes
from nht_nerfstudio.stereo.sweep import contrast, patch_means
from nht_nerfstudio.stereo.thumbnail import Thumbnail

# A pixel is plain if its patch's brightness has a standard deviation under this.
_MAX_CONTRAST = 2.5 / 255
_MIN_REGION_SHARE = 0.01
# A region's rim is made of the matched pixels within so many pixels of it.
_RIM_WIDTH = 5
_RIM_SAMPLES = 150
_FEWEST_ON_RIM = 30
# A region is sky if this share of its rim has an inverse distance under this share of what is near in the photo.
_MIN_DISTANT_SHARE = 0.3
_DISTANT = 0.08
# A plane is a region's if so much of the rim lies on it, within this many of its tolerances, and less lies behind it.
_MIN_SHARE_ON_PLANE = 0.08
_FEWEST_ON_PLANE = 5
_SLACK = 2.5
# Each plane's rectangle must cover this share of the region, and all the planes together the second share.
_MIN_SHARE_WITHIN = 0.25
_MIN_COVERED_SHARE = 0.5
# A plane goes on beyond its rectangle by this share of its usual distance.
_REACH = 0.5
# A region is no background if, in this share of it, a point of some photo shows in one pixel of fourteen.
_MAX_HIDING_SHARE = 0.3
_THICK = 1 / 14
_CLOUD_POINTS = 30_000


class _Region(NamedTuple):
    pixels: Tensor
    """The indices of its pixels in the thumbnail."""
    rim: Sightings
    distant_share: float
    """The share of the rim that was matched at infinity, or nearly."""
    is_open: bool
    """Whether it reaches the picture's border."""


class Filled(NamedTuple):
    inverse: Tensor
    """[pixels] the inverse distances of the plain regions, and NaN elsewhere."""
    is_background: Tensor
    """[pixels] where a region is merely a background. Its distance is that of the far side of its rim."""


def fill_plain_regions(
    photos: Sequence[Thumbnail], matched: Sequence[Tensor], generator: torch.Generator
) -> list[Filled]:
    """Takes each photo's `matched` inverse distances [pixels], which are NaN where they are not known."""
    pairs = list(zip(photos, matched, strict=True))
    regions = [list(_plain_regions(photo, inverse)) for photo, inverse in pairs]
    planes = find_planes([region.rim for in_photo in regions for region in in_photo], generator)
    cloud = torch.cat([_sightings(photo, inverse, _is_edge(photo)).points for photo, inverse in pairs])
    cloud = cloud[:: 1 + len(cloud) // _CLOUD_POINTS]
    return [_filled(*pair, in_photo, planes, cloud) for pair, in_photo in zip(pairs, regions, strict=True)]


def _filled(
    photo: Thumbnail, matched: Tensor, regions: Sequence[_Region], planes: Sequence[Plane], cloud: Tensor
) -> Filled:
    filled = Filled(torch.full_like(matched, math.nan), torch.zeros_like(matched, dtype=torch.bool))
    for region in regions:
        if region.distant_share > _MIN_DISTANT_SHARE:
            filled.inverse[region.pixels[matched[region.pixels].isnan()]] = 0
        elif (on_planes := _on_planes(photo, region, planes)) is not None:
            filled.inverse[region.pixels] = on_planes
        elif region.is_open and len(region.rim.points) > 0 and not _hides_points(photo, region, cloud):
            # A backdrop's faint shading turns with the camera round a turntable, so its matches count for nothing.
            filled.inverse[region.pixels] = 1 / (region.rim.points - photo.position).norm(dim=1).quantile(0.9)
            filled.is_background[region.pixels] = True
    return filled


def _plain_regions(photo: Thumbnail, inverse: Tensor) -> Iterator[_Region]:
    size = photo.height, photo.width
    is_matched = inverse.isfinite()
    is_edge = _is_edge(photo)
    is_plain = (~is_edge & photo.is_solid).view(size).numpy()
    is_plain = cv2.morphologyEx(is_plain.astype(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    _, labels, stats, _ = cv2.connectedComponentsWithStats(is_plain, connectivity=4)
    is_distant = inverse < _DISTANT * inverse.nanquantile(0.75)
    for label, (left, top, width, height, area) in enumerate(stats):
        if label == 0 or area < _MIN_REGION_SHARE * labels.size:
            continue
        inside = labels == label
        grown = cv2.dilate(inside.astype(np.uint8), np.ones((2 * _RIM_WIDTH + 1,) * 2, np.uint8))
        on_rim = torch.from_numpy(grown > 0).flatten() & is_matched
        rim = _sightings(photo, inverse, on_rim & is_edge & ~is_distant)
        yield _Region(
            pixels=torch.from_numpy(np.flatnonzero(inside)),
            rim=rim.rows(slice(None, None, 1 + len(rim.points) // _RIM_SAMPLES)),
            distant_share=float((on_rim & is_distant).sum() / on_rim.sum().clamp(min=_FEWEST_ON_RIM)),
            is_open=min(left, top, size[1] - left - width, size[0] - top - height) == 0,
        )


def _is_edge(photo: Thumbnail) -> Tensor:
    """[pixels] whether each pixel's patch is not plain."""
    return torch.from_numpy(contrast(photo) >= _MAX_CONTRAST).flatten()


def _sightings(photo: Thumbnail, inverse: Tensor, chosen: Tensor) -> Sightings:
    chosen = chosen & (inverse > 0)
    offsets = photo.directions[chosen] / inverse[chosen, None]
    return Sightings(photo.position + offsets, photo.position.expand_as(offsets))


def _on_planes(photo: Thumbnail, region: _Region, planes: Sequence[Plane]) -> Tensor | None:
    """Returns the inverse distances of the region's pixels on the planes that its rim lies on, if there are such."""
    rays = photo.directions[region.pixels]
    nearest = torch.zeros(len(rays))
    for plane in planes:
        sides = plane.sides(region.rim, slack=_SLACK)
        on_plane = int((sides == 0).sum())
        if on_plane < max(_FEWEST_ON_PLANE, _MIN_SHARE_ON_PLANE * len(sides)) or (sides < 0).sum() > on_plane:
            continue
        inverse = plane.inverse_distances(photo.position, rays)
        overshoots = plane.overshoots(photo.position + rays / inverse[:, None]).nan_to_num(math.inf)
        # Two walls share their corner. So a region is a plane's only if it shows some of that plane's own rectangle.
        if (overshoots == 0).float().mean() > _MIN_SHARE_WITHIN:
            nearest = nearest.maximum(inverse.where(overshoots < _REACH, 0))
    return nearest.where(nearest > 0, math.nan) if (nearest > 0).float().mean() > _MIN_COVERED_SHARE else None


def _hides_points(photo: Thumbnail, region: _Region, points: Tensor) -> bool:
    """Tells whether the points show thickly in much of the region, which then cannot lie behind them all."""
    pixels, in_view = photo.project(points)
    is_hit = torch.bincount(pixels[in_view], minlength=photo.height * photo.width).clamp(max=1).float()
    densities = patch_means(is_hit.view(photo.height, photo.width).numpy()).ravel()
    return bool(np.mean(densities[region.pixels] > _THICK) > _MAX_HIDING_SHARE)
