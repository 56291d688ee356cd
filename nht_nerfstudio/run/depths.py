"""Which of a run's photos get depth maps, and what a sensor recorded for them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nht_nerfstudio.console import warn
from nht_nerfstudio.data.depth_points import READING_ERRORS
from nht_nerfstudio.data.units import scene_unit
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.run.settings import Settings
from nht_nerfstudio.stereo.depths import PhotoDepths, find_depths, matched_share
from nht_nerfstudio.stereo.thumbnail import Thumbnail
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.randomness import Stream, generator_for

# Stereo takes one photo for so many that training visits, within these bounds, so that its share of the time is small.
_VISITS_PER_PHOTO = 25
_FEWEST_PHOTOS = 24
_MOST_PHOTOS = 128
_MOST_SENSED_PHOTOS = 256
_RANGE_POINTS = 5000
# A sensor's distance is junk if it is this many times the scene's unit, or as many times less.
_SENSED_RANGE = 1e4
# Stereo matches more than the first share of what photos with a good overlap show, and the second of a sparse capture.
# It matches next to nothing if the camera only turned, and such photos do overlap.
_DENSE_SHARE = 0.15
_SPARSE_SHARE = 0.07
_NO_PARALLAX_SHARE = 0.005
# A thinner sample of the photos than this overlaps less than the capture does, and says nothing of it.
_MIN_SAMPLE_SHARE = 0.75
# Photos overlap well if the step between two is under this share of the distance to the nearest tenth of their points.
# If stereo fails on those, the cause is blur or a wrong camera.
_SMALL_STEP = 0.15
_NEAR_SHARE = 0.1
_IN_VIEW_COSINE = 0.85


def depths_for(capture: RunCapture, trusted: Sequence[int], settings: Settings) -> dict[int, PhotoDepths]:
    """Returns the depths of an even sample of the `trusted` training photos, by index, if the recipe uses any.

    They follow from the photos and the settings alone, so a resumed run finds the same again.
    """
    recipe = settings.schedule.recipe
    if not (recipe.dense_start or recipe.depth_weight or recipe.clear_floaters):
        return {}
    thumbnails = {index: _thumbnail(capture, index) for index in _sample(capture, trusted, settings.schedule.steps)}
    thumbnails = {index: photo for index, photo in thumbnails.items() if photo.is_central}
    if not thumbnails:
        return {}
    points = capture.placed.points.positions
    poses = capture.placed.training.cameras.camera_to_worlds
    depths = find_depths(
        list(thumbnails.values()),
        _sensed_distances(capture, thumbnails),
        points[:: 1 + len(points) // _RANGE_POINTS],
        scene_unit(poses.numpy(), points.numpy()),
        generator_for(settings.seed, 0, Stream.PLANES),
    )
    return dict(zip(thumbnails, depths, strict=True))


def sparsity_of(depths: Sequence[PhotoDepths], photos: int, points: Tensor) -> float:
    """Returns from 0 if the run's `photos` overlap well, to 1 if they lie too far apart for stereo.

    There may be no seed `points` [P, 3].
    """
    if len(depths) <= _MIN_SAMPLE_SHARE * photos or _take_small_steps(depths, points):
        return 0.0
    share = matched_share(depths)
    if share < _NO_PARALLAX_SHARE:
        return 0.0
    return min(max((_DENSE_SHARE - share) / (_DENSE_SHARE - _SPARSE_SHARE), 0.0), 1.0)


def _take_small_steps(depths: Sequence[PhotoDepths], points: Tensor) -> bool:
    if len(depths) < 2 or len(points) == 0:
        return False
    positions, backs = torch.stack([one.photo.pose for one in depths])[:, :, [3, 2]].unbind(2)
    steps = torch.cdist(positions, positions).kthvalue(2).values
    offsets = points[:: 1 + len(points) // _RANGE_POINTS] - positions[:, None]
    distances = offsets.norm(dim=2)
    is_in_view = -(offsets * backs[:, None]).sum(2) > _IN_VIEW_COSINE * distances
    near = distances.where(is_in_view, math.nan).nanquantile(_NEAR_SHARE, dim=1)
    return bool((steps / near).nanmedian() < _SMALL_STEP)


def _sample(capture: RunCapture, trusted: Sequence[int], steps: int) -> list[int]:
    if any(record.read_depth for record in capture.placed.training.records):
        most = _MOST_SENSED_PHOTOS
    else:
        most = min(max(steps * ranks.rank_count() // _VISITS_PER_PHOTO, _FEWEST_PHOTOS), _MOST_PHOTOS)
    count = min(most, len(trusted))
    return [trusted[place * len(trusted) // count] for place in range(count)]


def _thumbnail(capture: RunCapture, index: int) -> Thumbnail:
    example = capture.photos.example(index)
    return (example.without_background() if capture.background is None else example).thumbnail()


def _sensed_distances(capture: RunCapture, thumbnails: dict[int, Thumbnail]) -> list[Tensor | None]:
    """Returns each photo's measured distances in the scene's units, or None where stereo has to find them."""
    records = capture.placed.training.records
    capture_units = float(capture.placed.to_capture[:3, 0].norm())
    sensed: list[Tensor | None] = []
    problems = []
    for index, photo in thumbnails.items():
        sensed.append(None)
        if not records or (read := records[index].read_depth) is None:
            continue
        try:
            distances = photo.distances_from(torch.tensor(read(), dtype=torch.float32)) / capture_units
        except READING_ERRORS as error:
            problems.append(f"{records[index].path.name}: {error}")
            continue
        is_known = (distances > 1 / _SENSED_RANGE) & (distances < _SENSED_RANGE) & photo.is_solid
        if is_known.any():
            sensed[-1] = distances.where(is_known, math.nan)
    if problems:
        warn(f"{len(problems)} depth maps cannot be read, so stereo stands in for them. The first is of {problems[0]}")
    return sensed
