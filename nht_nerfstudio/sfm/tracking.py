"""Matches from following corners through all the frames between a video's shots.

From one frame to the next, even a faint or blurred corner can be followed, although its descriptor would match nothing.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import combinations

import cv2
import numpy as np

from nht_nerfstudio.console import progress
from nht_nerfstudio.sfm.colmap import Colmap
from nht_nerfstudio.sfm.database import Database
from nht_nerfstudio.sfm.features import within_the_lens
from nht_nerfstudio.sfm.keyframes import follow
from nht_nerfstudio.sfm.shots import ShotList, resized_mask
from nht_nerfstudio.sfm.video import Video

# So many shots on either side of a missing one are tracked too. A track gives matches over at most so many shots.
_CONTEXT = 4
_MAX_GAP = 4
_SIDE = 800
_CORNERS = 500
_CORNER_QUALITY = 0.001
_MAX_RETURN_ERROR = 0.3
_MIN_MATCHES = 8

_Tracks = tuple[np.ndarray, np.ndarray]
"""The [T] numbers of the tracks in a shot, and their [T, 2] positions."""


def add_tracks(colmap: Colmap, database: Database, shots: ShotList, missing: Collection[int]) -> None:
    """Adds features and verified matches to the frames round the missing shots."""
    by_camera = defaultdict(list)
    for index, shot in enumerate(shots.shots):
        if shot.moment is not None and any(other in missing for other in range(index - _CONTEXT, index + _CONTEXT + 1)):
            by_camera[shot.camera].append(index)
    numbers = {}
    first_rows = {}
    for indices in by_camera.values():
        for index, (tracks, positions) in progress(_tracked(shots, indices), len(indices), "Tracking corners"):
            usable = within_the_lens(shots.shots[index], positions)
            shapes, descriptors = database.shapes(index), database.descriptors(index)
            new_shapes = np.column_stack([positions[usable], np.tile((1, 0, 0, 1), (usable.sum(), 1))])
            # A descriptor of zeros matches nothing.
            descriptors = np.pad(descriptors, ((0, len(new_shapes)), (0, 0)))
            database.set_features(index, np.concatenate([shapes, new_shapes]), descriptors)
            numbers[index], first_rows[index] = tracks[usable], len(shapes)

    matches = {}
    for indices in by_camera.values():
        for pair in combinations([index for index in indices if index in numbers], 2):
            first, second = pair
            if second - first <= _MAX_GAP:
                _, *rows = np.intersect1d(numbers[first], numbers[second], return_indices=True)
                tracked = np.column_stack(rows) + np.array([first_rows[first], first_rows[second]])
                if len(tracked) >= _MIN_MATCHES:
                    matches[pair] = np.concatenate([database.matches(pair, verified=False), tracked])
    database.set_matches(matches)
    colmap.match(matches)


def _tracked(shots: ShotList, indices: list[int]) -> Iterator[tuple[int, _Tracks]]:
    """Takes shots of one camera. Yields each with its tracks, in the pixels of the working copy."""
    shot = shots.shots[indices[0]]
    assert shot.moment is not None
    video = Video(shot.moment.clip, shot.moment.stream)
    index_from_frame = {moment.frame: index for index in indices if (moment := shots.shots[index].moment)}
    scale = min(1.0, _SIDE / max(shot.width, shot.height))
    size = max(1, round(shot.width * scale)), max(1, round(shot.height * scale))
    previous = None
    numbers, corners = np.empty(0, dtype=int), np.empty((0, 2), dtype=np.float32)
    for number, frame in enumerate(video.frames()):
        index = index_from_frame.get(number)
        if previous is None and index is None:
            continue
        pixels = video.pixels(frame)[..., :3]
        picture = cv2.resize(shot.box.of(pixels) if shot.box else pixels, size, interpolation=cv2.INTER_AREA)
        picture = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)
        if previous is not None and len(corners):
            corners, kept = follow(previous, picture, corners, _MAX_RETURN_ERROR)
            kept &= ((corners >= 0) & (corners <= np.subtract(size, 1))).all(axis=1)
            numbers, corners = numbers[kept], corners[kept]
        previous = picture
        if index is None:
            continue
        mask = shots.mask(index)
        new = _new_corners(picture, corners, None if mask is None else resized_mask(mask, size))
        numbers = np.concatenate([numbers, index * _CORNERS + np.arange(len(new))])
        corners = np.concatenate([corners, new])
        yield index, (numbers, (corners + 0.5) * shot.working_size / size)
        if index == indices[-1]:
            return
        if index + 1 not in indices:
            previous, numbers, corners = None, numbers[:0], corners[:0]


def _new_corners(picture: np.ndarray, corners: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Finds corners away from those that are followed already, and from whatever is masked."""
    spacing = max(3, max(picture.shape) // 70)
    free = np.ones_like(picture) if mask is None else mask.astype(np.uint8)
    columns, rows = corners.round().astype(int).T
    free[rows, columns] = 0
    free = cv2.erode(free, np.ones((2 * spacing + 1,) * 2, np.uint8))
    if len(corners) >= _CORNERS:
        return corners[:0]
    found = cv2.goodFeaturesToTrack(picture, _CORNERS - len(corners), _CORNER_QUALITY, spacing, mask=free, blockSize=7)
    return corners[:0] if found is None else found.reshape(-1, 2)
