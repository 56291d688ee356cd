"""Which points training starts from: the capture's own if they fit its photos, and otherwise points that we find."""

import math
from collections.abc import Callable, Sequence

import torch

from nht_nerfstudio.console import progress, say
from nht_nerfstudio.initialisation.carving import carve
from nht_nerfstudio.initialisation.dense_points import dense_points, swept_points
from nht_nerfstudio.initialisation.gaps import fill_gaps
from nht_nerfstudio.initialisation.triangulation import triangulate
from nht_nerfstudio.stereo.depths import PhotoDepths
from nht_nerfstudio.stereo.thumbnail import Points, Thumbnail, nearest_views
from nht_nerfstudio.training.example import Example

FEW_POINTS = 100
# Only so many photos, spread over the capture, are looked at.
_MAX_PHOTOS = 128
# Carving and stereo each make at most as many points as the authors' random mode does.
_MAX_MADE_POINTS = 100_000
_MIN_MATCHES_PER_PHOTO = 50
# Points from the depth maps take this share of the start, or all that the other points leave.
_MIN_DENSE_SHARE = 0.5
# The points for the gaps take at most this share of the start.
_MAX_GAP_SHARE = 0.15
_MAX_POINTS_ROUND_GAPS = 30_000
_TESTED_POINTS = 3000
# Points lie on the surfaces if neighbouring photos disagree about them less than this share of their disagreement
# about points at wrong distances. Random points reach about 1.
_MAX_DISAGREEMENT = 0.9


def choose_seed_points(
    given: Points,
    example: Callable[[int], Example],
    photos: int,
    most: int,
    unit: float,
    generator: torch.Generator,
    depths: Sequence[PhotoDepths] = (),
) -> Points:
    """Returns at most `most` points.

    Args:
        given: The capture's own points.
        example: Returns the training photo of an index.
        photos: The number of training photos.
        most: The most points to return.
        unit: The cameras' usual distance from what they see.
        generator: Draws the samples.
        depths: The depths of some of the photos, which give further points.
    """
    indices = range(0, photos, math.ceil(photos / _MAX_PHOTOS))
    thumbnails = [example(index).thumbnail() for index in indices]

    def completed(points: Points) -> Points:
        reach = min((one.sky_from for one in depths), default=math.inf)
        points = _with_dense_points(points, depths, most, generator)
        for_gaps = fill_gaps(thumbnails, _sample(points, _MAX_POINTS_ROUND_GAPS, generator), unit, generator, reach)
        for_gaps = _sample(for_gaps, max(int(_MAX_GAP_SHARE * most), most - len(points.positions)), generator)
        return Points.joined([_sample(points, most - len(for_gaps.positions), generator), for_gaps])

    if len(given.positions) < FEW_POINTS:
        problem = f"The capture has {len(given.positions) or 'no'} seed points"
    elif not lie_on_surfaces(given, thumbnails, unit, generator):
        problem = f"The capture's {len(given.positions):,} seed points do not lie on what its photos show"
        given = Points.joined([])
    else:
        return completed(given)

    hull = carve(thumbnails, min(most, _MAX_MADE_POINTS), unit, generator)
    if hull is not None and len(hull.positions):
        say(f"{problem}, so training starts from {len(hull.positions):,} points carved from the object's outlines.")
        return _with_dense_points(hull, depths, most, generator)
    matched = triangulate(map(example, progress(indices, len(indices), "Finding features")), unit)
    if len(matched.positions) >= _MIN_MATCHES_PER_PHOTO * len(thumbnails):
        say(f"{problem}, so training starts from {len(matched.positions):,} points matched between the photos.")
        return completed(Points.joined([given, matched]))
    say(f"{problem}, and few features match, so training starts from points on which the photos' colours agree.")
    swept = swept_points(thumbnails, min(most, _MAX_MADE_POINTS), unit, generator)
    return _with_dense_points(_sample(Points.joined([given, matched, swept]), most, generator), depths, most, generator)


def lie_on_surfaces(points: Points, photos: Sequence[Thumbnail], unit: float, generator: torch.Generator) -> bool:
    """Tells whether neighbouring photos agree on the points' colours better than if they were moved along the rays.

    Where the photos cannot tell, as for cameras that only turn, points that are in view get the benefit of the doubt.
    """
    photos = [photo for photo in photos if photo.is_central]
    if len(photos) < 2:
        return True
    positions = _sample(points, _TESTED_POINTS, generator).positions
    neighbours = nearest_views(torch.stack([photo.pose for photo in photos]), unit, 1)[:, 0]
    sightings = 0
    disagreements = []
    for photo, neighbour in zip(photos, neighbours.tolist(), strict=True):
        other = photos[neighbour]
        pixels, in_view = photo.project(positions)
        in_view &= photo.is_solid[pixels]
        sightings += int(in_view.sum())
        factors = 2 ** (2 * torch.rand(len(positions), 1, generator=generator) - 1)
        gaps = []
        for tried in (positions, photo.position + (positions - photo.position) * factors):
            other_pixels, in_other = other.project(tried)
            in_view &= in_other
            gaps.append(photo.colours[pixels] - other.colours[other_pixels])
        in_both = torch.stack(gaps, dim=1)[in_view]
        # Without their mean, the gaps do not count a change of exposure.
        disagreements.append((in_both - in_both.mean(0)).abs().mean(2))
    if sightings < len(positions) / 10:
        return False
    as_given, moved = torch.cat(disagreements).mean(0).tolist()
    can_tell = moved > 0.02
    return not can_tell or as_given < _MAX_DISAGREEMENT * moved


def _with_dense_points(points: Points, depths: Sequence[PhotoDepths], most: int, generator: torch.Generator) -> Points:
    if not depths:
        return points
    count = max(int(_MIN_DENSE_SHARE * most), most - len(points.positions))
    dense = dense_points(depths, min(count, _MAX_MADE_POINTS), generator)
    return Points.joined([_sample(points, most - len(dense.positions), generator), dense])


def _sample(points: Points, most: int, generator: torch.Generator) -> Points:
    return points.rows(torch.randperm(len(points.positions), generator=generator)[:most])
