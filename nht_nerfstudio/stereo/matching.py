"""Dense stereo: a photo's distances from a sweep against its neighbours, kept where other photos confirm them."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.console import progress
from nht_nerfstudio.render.native import thread_count, threads_to_kernels
from nht_nerfstudio.stereo.sweep import WINDOW, brightness, contrast, has_whole_patch, patch_means, sweep
from nht_nerfstudio.stereo.thumbnail import Thumbnail

_NEIGHBOURS = 2
_CHECKED_AGAINST = 6
# The best neighbour sees what the photo shows at this angle, in radians. Less is vague, and more warps patches.
_BEST_PARALLAX = 0.13
_MIN_PARALLAX = 0.01
# Suitability falls as a Gaussian in the logarithms of the parallax and the change in size. These are its widths.
_PARALLAX_WIDTH = 1.5
_SIZE_WIDTH = 0.2
_PROBES = 200
_MIN_SCORE = 1e-3
# Planes lie about this many pixels apart in the other photo, within these bounds on their number.
_PIXELS_PER_PLANE = 1.0
_FEWEST_PLANES = 16
_MOST_PLANES = 96
# The sweep starts at this share of the distance to the nearest seed points.
_NEAR_MARGIN = 0.7
# What a photo shows may be this many times as far as the points beside it, and is typically this many times that.
_BESIDE = 1.5
_TYPICAL_PER_NEAR = 3.0
_MIN_CORRELATION = 0.6
_MIN_CONTRAST = 0.7 / 255
# Two photos agree on a point if their distances differ by less than this many pixels of parallax.
_AGREEMENT_PIXELS = 1.0
_MIN_AGREEING = 2


def match_photos(
    photos: Sequence[Thumbnail], known: Sequence[Tensor | None], points: Tensor, unit: float
) -> list[Tensor]:
    """Returns each photo's inverse distances [pixels], with NaN where they are not sure and 0 for infinity.

    Those that are `known` already are kept as they are. The seed `points` [P, 3] say what range of distances to search.
    Without any, the scene's `unit` does.
    """

    def search(photo: Thumbnail, inverse: Tensor | None) -> tuple[Tensor, list[int]]:
        if inverse is not None:
            return inverse, []
        nearest, typical = _distance_range(photo, points, unit)
        others = _neighbours(photo, photos, typical)
        return best_distances(photo, [photos[index] for index in others[:_NEIGHBOURS]], nearest), others

    with threads_to_kernels(), ThreadPoolExecutor(thread_count()) as pool:
        searches = list(progress(pool.map(search, photos, known), len(photos), "Finding depths"))
    return [
        _confirmed(photo, found, [(photos[index], searches[index][0]) for index in others]) if given is None else given
        for photo, given, (found, others) in zip(photos, known, searches, strict=True)
    ]


def best_distances(photo: Thumbnail, others: Sequence[Thumbnail], nearest: float) -> Tensor:
    """Returns the inverse distance [pixels] at which the others agree best with each patch, or NaN if none does."""
    if not others:
        return torch.full((photo.height * photo.width,), math.nan)
    baseline = max(float((other.position - photo.position).norm()) for other in others)
    count = int(np.clip(baseline / nearest / photo.pixel_angle / _PIXELS_PER_PLANE, _FEWEST_PLANES, _MOST_PLANES))
    step = 1 / nearest / (count - 2)
    planes = step * torch.arange(-1, count - 1)  # One plane lies beyond infinity, so that a peak there has two sides.

    volumes = [sweep(photo, other, planes) for other in others]
    # A patch may be hidden from one neighbour, so the better one counts for most. Then nearby patches get a say.
    scores = np.fmax(0.75 * reduce(np.fmax, volumes) + 0.25 * reduce(np.fmin, volumes), 0)
    smoothed = torch.from_numpy(np.stack([patch_means(plane) for plane in scores]) + scores).flatten(1) / 2

    best, index = smoothed.max(0)
    before, after = (smoothed.gather(0, (index + side).clamp(0, count - 1)[None])[0] for side in (-1, 1))
    offset = (after - before) / (2 * (2 * best - before - after)).clamp(min=1e-6)  # This is a parabola's vertex.
    is_sure = (best > _MIN_CORRELATION) & (index > 0) & (index < count - 1) & photo.is_solid & _has_own_texture(photo)
    return (step * (index - 1 + offset)).clamp(min=0).where(is_sure, math.nan)


def _has_own_texture(photo: Thumbnail) -> Tensor:
    """[pixels] false for a plain pixel beside an edge, whose patch would give it the edge's distance."""
    own_range = cv2.morphologyEx(brightness(photo), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    near_range = cv2.dilate(own_range, np.ones((WINDOW, WINDOW), np.uint8))
    in_patch = contrast(photo)
    # The pixel's own 3x3 must hold most of its patch's contrast, and a fair part of the strongest edge nearby.
    return torch.from_numpy(
        has_whole_patch(photo)
        & (in_patch > _MIN_CONTRAST)
        & ((own_range > 0.7 * in_patch) & (own_range > 0.25 * near_range))
    ).flatten()


def _distance_range(photo: Thumbnail, points: Tensor, unit: float) -> tuple[float, float]:
    """Returns the nearest distance to search, and the typical distance of what the photo shows."""
    distances = (points[photo.project(points)[1]] - photo.position).norm(dim=1)
    if len(distances) < 10:
        return 0.3 * unit, unit
    near, typical = distances.quantile(torch.tensor([0.02, 0.35])).clamp(min=1e-3 * unit).tolist()
    # Few features are matched on what is near and seen at a slant, but the points beside the camera tell of it.
    beside = float((points - photo.position).norm(dim=1).kthvalue(5).values)
    near = max(min(near, _BESIDE * beside), 1e-3 * unit)
    return _NEAR_MARGIN * near, min(typical, _TYPICAL_PER_NEAR * near)


def _neighbours(photo: Thumbnail, photos: Sequence[Thumbnail], distance: float) -> list[int]:
    """Returns the photos that suit stereo with this one, the best first. Each also differs from those before it."""
    solid = photo.is_solid.nonzero()[:, 0]
    if len(solid) == 0:
        return []
    rays = photo.directions[solid[torch.linspace(0, len(solid) - 1, _PROBES).long()]]
    probes = photo.position + distance * rays
    offsets = probes - torch.stack([other.position for other in photos])[:, None]
    parallaxes = (functional.normalize(offsets, dim=2) * rays).sum(2).clamp(-1, 1).acos()
    size_changes = (offsets.norm(dim=2) / distance).log()
    suits = torch.exp(
        -((parallaxes / _BEST_PARALLAX).log().square() / _PARALLAX_WIDTH + size_changes.square() / _SIZE_WIDTH)
    )
    suits = suits.where(parallaxes > _MIN_PARALLAX, 0)
    scores = torch.zeros(len(photos))
    for index in (suits.mean(1) > _MIN_SCORE).nonzero()[:, 0].tolist():
        scores[index] = (suits[index] * photos[index].project(probes)[1]).mean()

    sides = functional.normalize(torch.stack([other.position for other in photos]) - photo.position)
    chosen: list[int] = []
    while len(chosen) < _CHECKED_AGAINST and scores.max() > _MIN_SCORE:
        chosen.append(int(scores.argmax()))
        scores *= 1 - 0.35 * (1 + sides @ sides[chosen[-1]])  # The other side sees what this one has hidden.
        scores[chosen[-1]] = 0
    return chosen


def _confirmed(photo: Thumbnail, inverse: Tensor, others: Sequence[tuple[Thumbnail, Tensor]]) -> Tensor:
    """Keeps the inverse distances that other photos found too, and averages over those."""
    pixels = inverse.isfinite().nonzero()[:, 0]
    ours = inverse[pixels]
    votes = torch.zeros_like(ours)
    sightings = torch.zeros_like(ours)
    total = ours.clone()
    for other, their_inverse in others:
        baseline = photo.position - other.position
        seen_along = photo.directions[pixels] + ours[:, None] * baseline
        there, in_view = other.project(other.position + seen_along)
        stretch = seen_along.norm(dim=1)
        theirs = their_inverse[there] * stretch
        tolerance = _AGREEMENT_PIXELS * photo.pixel_angle / baseline.norm()
        agrees = in_view & ((theirs - ours).abs() < tolerance.maximum(0.01 * ours))
        votes += agrees
        sightings += in_view
        total += theirs.where(agrees, 0)
    # Where few others have the point in view, fewer need agree.
    is_confirmed = votes >= (sightings - 1).clamp(1, _MIN_AGREEING)
    return torch.full_like(inverse, math.nan).index_put_((pixels,), (total / (votes + 1)).where(is_confirmed, math.nan))
