"""What the photos show at a glance: how much of them the scene fills, and whether a flat colour lies behind it."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.training.example import BACKDROP_TOLERANCE, Colour, silhouette_of

# The object may run out of the picture along the rest of the border.
_MIN_SHARE_OF_BORDER = 0.7
# Near the object, JPEG's ringing moves the colour by up to this much, so only a part of the border need be exact.
_RINGING = 0.08
_MIN_EXACT_SHARE_OF_BORDER = 0.4
# A frame round a picture is no backdrop, so the colour must also fill this share of the whole photo.
_MIN_SHARE_OF_PHOTO = 0.25
_SAMPLES_A_SIDE = 64
# A rough backdrop fills this share of all the photos' borders together, to within this much of one colour.
_ROUGH_SHARE_OF_BORDERS = 0.85
_MAX_ROUGHNESS = 0.05
# A backdrop that is no rougher than this is an exact one.
_EXACT = 1.5 / 255
# It fills this share of the photos too, which the dark corners round a fisheye's circle do not.
_MIN_ROUGH_SHARE_OF_PHOTOS = 0.5
# Its tolerance is this many times that, to take in the rest of its folds and its noise.
_TOLERANCE_PER_ROUGHNESS = 2.0


class PhotoSummary(NamedTuple):
    has_alpha: bool
    backdrop: Colour | None
    """For an opaque photo of an object against one plain colour, as a renderer leaves it, that colour."""
    coverage: float
    """The share of the photo that is neither transparent nor backdrop."""
    detail: float
    """The mean difference in colour, from 0 to 1, between neighbouring pixels of that part."""
    backdrop_tolerance: float = BACKDROP_TOLERANCE
    border: Tensor | None = None
    """uint8 [P, 3] samples along the border of an opaque photo."""
    samples: Tensor | None = None
    """uint8 [P, 3] samples all over an opaque photo."""


def summarise(pixels: Tensor) -> PhotoSummary:
    """`pixels` is uint8 [H, W, 3], or [H, W, 4] with alpha."""
    stride = max(1, max(pixels.shape[:2]) // _SAMPLES_A_SIDE)
    rows = pixels[::stride]
    samples = rows[:, ::stride]
    if pixels.shape[2] == 4:
        coverage = float(samples[..., 3].float().mean()) / 255
        return PhotoSummary(True, None, coverage, _detail(rows, rows[..., 3] / 255))

    border = torch.cat([pixels[0, ::stride], pixels[-1, ::stride], pixels[::stride, 0], pixels[::stride, -1]])
    red, green, blue = (border.median(0).values / 255).tolist()
    colour = red, green, blue
    exact_share = 1 - float(silhouette_of(border, colour).mean())
    near_share = float(((border / 255 - torch.tensor(colour)).abs().amax(1) < _RINGING).float().mean())
    kept = samples[::4, ::4].flatten(0, 1).clone()
    fills_border = exact_share >= _MIN_EXACT_SHARE_OF_BORDER and near_share >= _MIN_SHARE_OF_BORDER
    coverage = float(silhouette_of(samples, colour).mean())
    if not fills_border or not 0 < coverage <= 1 - _MIN_SHARE_OF_PHOTO:
        return PhotoSummary(False, None, 1.0, _detail(rows, torch.ones(rows.shape[:2])), border=border, samples=kept)
    return PhotoSummary(
        False, colour, coverage, _detail(rows, silhouette_of(rows, colour)), border=border, samples=kept
    )


def _detail(rows: Tensor, silhouette: Tensor) -> float:
    differences = (rows[..., :3] / 255).diff(dim=1).abs().mean(2)
    weights = silhouette[:, 1:] * silhouette[:, :-1]
    return float((differences * weights).sum() / weights.sum().clamp(min=1))


def with_rough_backdrops(photos: Sequence[PhotoSummary]) -> list[PhotoSummary]:
    """Gives the photos a backdrop if nearly all their borders have nearly one colour, as before a cloth or a sheet."""
    borders = [photo.border for photo in photos if photo.border is not None]
    if 2 * len(borders) <= len(photos):
        return list(photos)
    samples = torch.cat(borders) / 255
    colour = samples.median(0).values
    roughness = float((samples - colour).abs().amax(1).quantile(_ROUGH_SHARE_OF_BORDERS))
    if not _EXACT < roughness <= _MAX_ROUGHNESS:
        return list(photos)
    red, green, blue = colour.tolist()
    tolerance = BACKDROP_TOLERANCE + _TOLERANCE_PER_ROUGHNESS * roughness
    all_over = torch.cat([photo.samples for photo in photos if photo.samples is not None])
    if 1 - silhouette_of(all_over, (red, green, blue), tolerance).mean() < _MIN_ROUGH_SHARE_OF_PHOTOS:
        return list(photos)
    return [
        photo if photo.has_alpha else photo._replace(backdrop=(red, green, blue), backdrop_tolerance=tolerance)
        for photo in photos
    ]


def choose_background(photos: Sequence[PhotoSummary], alpha_colour: Colour) -> Colour | None:
    """Returns the colour that shows where the scene is empty, or None if the scene fills the photos.

    It is flat if most photos have alpha or the same backdrop. A backdrop wins over the dataparser's `alpha_colour`,
    because an opaque photo can only be compared with a render over its own colour.
    """
    backdrops = [photo.backdrop for photo in photos if photo.backdrop is not None]
    usual = statistics.mode(backdrops) if backdrops else alpha_colour
    agreeing = sum(max(abs(a - b) for a, b in zip(one, usual, strict=True)) < BACKDROP_TOLERANCE for one in backdrops)
    with_alpha = sum(photo.has_alpha for photo in photos)
    return usual if 2 * (with_alpha + agreeing) > len(photos) else None
