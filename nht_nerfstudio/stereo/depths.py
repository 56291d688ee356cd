"""The depths of a capture's photos: from its sensor or from stereo, with their plain regions filled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.stereo.matching import match_photos
from nht_nerfstudio.stereo.plain_regions import Filled, fill_plain_regions
from nht_nerfstudio.stereo.sweep import contrast, has_whole_patch
from nht_nerfstudio.stereo.thumbnail import Thumbnail, looks_inwards

# What is at infinity is put this many times as far away as the cameras reach, or as what they show.
_SKY_DISTANCE = 30.0
# What lies beyond this share of the sky's distance is only known to be far.
_FAR_SHARE = 0.25
# A visitor moves within this many times the cameras' reach, and a background starts this many times as far away.
_VISITED_REACH = 1.2
_BACKGROUND_DISTANCE = 1.5
# Unless the cameras surround a subject, a plain region is a background only above this sine of the elevation.
_MIN_SKY_ELEVATION = 0.15
_CLEAR_CONTRAST = 5 / 255


class PhotoDepths(NamedTuple):
    """Distances along the rays of a thumbnail. Each tensor is [pixels], with NaN where nothing is known."""

    photo: Thumbnail
    distances: Tensor
    """The best guess."""
    is_plain: Tensor
    """Whether the guess is for a plain region, and was not measured."""
    bounds: DepthMap
    sky_from: float
    """What lies further away than this is only known to be far."""


class _Surroundings(NamedTuple):
    centre: Tensor
    """[3] the mean of the cameras' positions."""
    radius: float
    """That of the sphere in which a visitor moves."""
    sky_distance: float
    has_subject: bool


def find_depths(
    photos: Sequence[Thumbnail],
    sensed: Sequence[Tensor | None],
    points: Tensor,
    unit: float,
    generator: torch.Generator,
) -> list[PhotoDepths]:
    """Returns the depths of each of the photos, whose rays must start at one point. The scene's z is up.

    Args:
        photos: The thumbnails.
        sensed: For each photo, the distances [pixels] that a sensor measured, with NaN for unknown, or None.
        points: [P, 3] seed points, which say what distances to search. There may be none.
        unit: The cameras' usual distance from what they see, which says so otherwise.
        generator: Draws the trials of planes.
    """
    measured = match_photos(photos, [None if one is None else 1 / one for one in sensed], points, unit)
    filled = fill_plain_regions(photos, measured, generator)
    surroundings = _surroundings(photos, measured, unit)
    depths = []
    for photo, inverse, plain, sensor in zip(photos, measured, filled, sensed, strict=True):
        # A fitted plane is better than stereo on faint shading, but not than a sensor.
        is_plain = plain.inverse.isfinite() if sensor is None else plain.inverse.isfinite() & sensor.isnan()
        depths.append(_depths_of(photo, inverse, plain, is_plain, surroundings))
    return depths


def matched_share(depths: Sequence[PhotoDepths]) -> float:
    """Returns the share of the photos' clearly textured pixels whose distance was measured. It is 1 without any."""
    textured = 0
    matched = 0
    for photo, distances, is_plain, *_ in depths:
        is_textured = (
            torch.from_numpy((contrast(photo) > _CLEAR_CONTRAST) & has_whole_patch(photo)).flatten() & photo.is_solid
        )
        textured += int(is_textured.sum())
        matched += int((is_textured & distances.isfinite() & ~is_plain).sum())
    return matched / textured if textured else 1.0


def _surroundings(photos: Sequence[Thumbnail], inverses: Sequence[Tensor], unit: float) -> _Surroundings:
    poses = torch.stack([photo.pose for photo in photos])
    centre = poses[:, :, 3].mean(0)
    reach = float((poses[:, :, 3] - centre).norm(dim=1).quantile(0.9))
    every = torch.cat(list(inverses))
    typical = float(1 / every[every > 0].median().nan_to_num(1 / unit))
    return _Surroundings(centre, _VISITED_REACH * reach, _SKY_DISTANCE * max(reach, typical), looks_inwards(poses))


def _depths_of(
    photo: Thumbnail, inverse: Tensor, plain: Filled, is_plain: Tensor, around: _Surroundings
) -> PhotoDepths:
    if not around.has_subject:
        is_plain = is_plain & ~(plain.is_background & (photo.directions[:, 2] < _MIN_SKY_ELEVATION))
    is_background = is_plain & plain.is_background
    distances = 1 / plain.inverse.where(is_plain, inverse).clamp(min=1 / around.sky_distance)
    far = _FAR_SHARE * around.sky_distance
    outside = _exit_distances(photo, around.centre, around.radius)

    # Round a subject, the background is surely outside the cameras' sphere. Along a street it may be a near wall.
    least = distances.clamp(max=far).where(~is_background, outside if around.has_subject else math.nan)
    greatest = distances.masked_fill(is_background | (distances > far), math.inf)
    distances = distances.where(~is_background, distances.maximum(_BACKGROUND_DISTANCE * outside))
    return PhotoDepths(photo, distances, is_plain, DepthMap.of(photo, least, greatest), sky_from=far)


def _exit_distances(photo: Thumbnail, centre: Tensor, radius: float) -> Tensor:
    """[pixels] where each ray leaves a sphere. It is next to 0 for a ray that misses it."""
    offset = centre - photo.position
    nearest = photo.directions @ offset
    half_chords = (radius**2 - offset.square().sum() + nearest.square()).sqrt()
    return (nearest + half_chords).nan_to_num(0).clamp(min=1e-9)
