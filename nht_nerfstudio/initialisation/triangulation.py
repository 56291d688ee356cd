"""Seed points from the photos alone: SIFT features, matched along epipolar lines and triangulated at the given poses.

Everything is done with rays, so it works for every camera model.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

from nht_nerfstudio.stereo.thumbnail import Points, nearest_views
from nht_nerfstudio.training.example import Example

# Features are found in photos reduced to this longer side.
_SIDE = 640
_MAX_FEATURES = 2000
# OpenCV's default of 0.04 finds next to nothing on floors and walls.
_CONTRAST_THRESHOLD = 0.006
_NEIGHBOURS = 4
# A match may lie this many of the reduced photo's pixels off its epipolar line.
_EPIPOLAR_PIXELS = 2.0
# This is Lowe's ratio test, among the candidates on the epipolar line.
_MAX_RATIO = 0.8
_MAX_DESCRIPTOR_DISTANCE = 0.55
# The rays of a match must differ by this many pixels, or the distance would be mere noise.
_MIN_PARALLAX_PIXELS = 3.0
# Two neighbours confirm a feature's distance if they agree to within this share of it.
_AGREEMENT = 0.05
# A match that no second neighbour confirms is kept only if it is this distinct.
_MAX_LONE_RATIO = 0.5
_MAX_LONE_DESCRIPTOR_DISTANCE = 0.3


class Features(NamedTuple):
    """The SIFT features of one photo, as rays in the world."""

    pose: Tensor
    origins: Tensor
    directions: Tensor
    descriptors: Tensor
    """[F, 128] RootSIFT, of unit length."""
    colours: Tensor
    pixel_angle: float
    """The angle that a pixel of the reduced photo spans."""


class _Matches(NamedTuple):
    """One entry for each feature of the first photo of a pair."""

    distances: Tensor
    """How far along its ray the feature lies. It is NaN for a feature with no match."""
    is_distinct: Tensor


def triangulate(examples: Iterable[Example], unit: float) -> Points:
    photos = [detect_features(example) for example in examples]
    neighbours = nearest_views(torch.stack([photo.pose for photo in photos]), unit, _NEIGHBOURS)
    parts = []
    for photo, others in zip(photos, neighbours.tolist(), strict=True):
        matches = [_match(photo, photos[other]) for other in others if len(photos[other].directions) >= 2]
        if matches and len(photo.directions):
            distances = _confirmed_distances(matches)
            points = Points(photo.origins + photo.directions * distances[:, None], photo.colours)
            parts.append(points.rows(distances.isfinite()))
    return Points.joined(parts)


def detect_features(example: Example) -> Features:
    pixels = example.pixels.cpu().numpy()
    height, width = pixels.shape[:2]
    reduction = max(1.0, max(height, width) / _SIDE)
    size = max(1, round(width / reduction)), max(1, round(height / reduction))
    small = cv2.resize(np.ascontiguousarray(pixels[..., :3]), size, interpolation=cv2.INTER_AREA)
    sift = cv2.SIFT.create(_MAX_FEATURES, 3, _CONTRAST_THRESHOLD, 10, 1.6, enable_precise_upscale=True)
    keypoints, found = sift.detectAndCompute(cv2.cvtColor(small, cv2.COLOR_RGB2GRAY), None)
    descriptors = torch.empty(0, 128) if found is None else torch.from_numpy(found)

    # OpenCV puts pixel centres at whole numbers, and grid_sample puts the image's edges at -1 and 1.
    places = (torch.tensor([keypoint.pt for keypoint in keypoints]).view(-1, 2) + 0.5) / torch.tensor(size) * 2 - 1

    def at_features(planes: Tensor) -> Tensor:
        grid = places[None, None]
        return functional.grid_sample(planes.cpu().float()[None], grid, "bilinear", "border", False)[0, :, 0].T

    ray_grid = example.view.ray_grid.subgrid(1, 0, 0)
    pose = example.view.camera_to_world.cpu()
    local_directions = at_features(ray_grid.directions)
    local_origins = torch.zeros_like(local_directions) if ray_grid.origins is None else at_features(ray_grid.origins)
    is_usable = local_directions.norm(dim=1) > 0.99
    for weights in (example.mask, example.silhouette()):
        if weights is not None:
            is_usable &= at_features(weights[None])[:, 0] > 0.5
    return Features(
        pose,
        origins=local_origins[is_usable] @ pose[:, :3].T + pose[:, 3],
        directions=functional.normalize(local_directions[is_usable]) @ pose[:, :3].T,
        descriptors=functional.normalize(descriptors[is_usable], p=1).sqrt(),
        colours=at_features(torch.from_numpy(small).permute(2, 0, 1))[is_usable] / 255,
        pixel_angle=ray_grid.pixel_angle * reduction or 1 / _SIDE,
    )


def _match(photo: Features, other: Features) -> _Matches:
    # Two rays meet if the reciprocal product of their Plücker coordinates is 0. The product is divided by the
    # distance of the other camera from the ray, which leaves the angle by which they miss each other.
    centre = other.pose[:, 3]
    moments = cross(photo.origins - centre, photo.directions)
    other_moments = cross(other.origins - centre, other.directions)
    lines = torch.cat([moments, photo.directions], dim=1) / moments.norm(dim=1, keepdim=True).clamp(min=1e-12)
    misses = (lines @ torch.cat([other.directions, other_moments], dim=1).T).abs_()
    similarities = (photo.descriptors @ other.descriptors.T).masked_fill_(
        misses > _EPIPOLAR_PIXELS * other.pixel_angle, 0
    )
    best_similarities, partners = similarities.max(1)
    runners_up = similarities.scatter_(1, partners[:, None], 0).amax(1)
    best_gaps = (2 - 2 * best_similarities).clamp(min=0).sqrt()
    ratios = best_gaps / (2 - 2 * runners_up).clamp(min=1e-6).sqrt()

    # These are the distances along both rays to the points at which they come closest.
    partner_directions = other.directions[partners]
    baselines = other.origins[partners] - photo.origins
    normals = cross(photo.directions, partner_directions)
    sines_squared = normals.square().sum(1)
    distances = vecdot(cross(baselines, partner_directions), normals) / sines_squared
    partner_distances = vecdot(cross(baselines, photo.directions), normals) / sines_squared

    is_match = (ratios < _MAX_RATIO) & (best_gaps < _MAX_DESCRIPTOR_DISTANCE)
    is_match &= (distances > 0) & (partner_distances > 0)
    is_match &= sines_squared > (_MIN_PARALLAX_PIXELS * photo.pixel_angle) ** 2
    is_distinct = is_match & (ratios < _MAX_LONE_RATIO) & (best_gaps < _MAX_LONE_DESCRIPTOR_DISTANCE)
    return _Matches(distances.where(is_match, torch.nan), is_distinct)


def _confirmed_distances(matches: list[_Matches]) -> Tensor:
    """Returns the distance of each feature on which most neighbours agree, or NaN if none can be trusted."""
    distances = torch.stack([pair.distances for pair in matches], dim=1)
    is_distinct = torch.stack([pair.is_distinct for pair in matches], dim=1)
    agree = (distances[:, :, None] / distances[:, None, :] - 1).abs() < _AGREEMENT
    votes, best = (agree.sum(2) + is_distinct).max(1)
    supporters = agree[torch.arange(len(agree)), best]
    return distances.where(supporters, torch.nan).nanmean(1).where(votes >= 2, torch.nan)
