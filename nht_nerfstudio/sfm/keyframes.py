"""Choosing sharp frames of videos, by how far the picture has moved.

A first pass keeps two numbers for each frame, and a second saves the chosen frames. No pass holds more than a few.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from nht_nerfstudio.console import progress, say, warn
from nht_nerfstudio.data.images import read_mask
from nht_nerfstudio.data.masks import Mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.shots import Moment, Shot, ShotList
from nht_nerfstudio.sfm.video import Video, thumbnail

# Motion is the distance that the picture's corners move, as a share of its longer side.
# Frames are spaced so that there are about this many, as far as the limits on the spacing allow.
_WANTED_FRAMES = 120
_MIN_SPACING = 0.005
_MAX_SPACING = 0.08

# Motion is measured from an anchor frame, which moves on at this distance. A hand's tremor then does not add up.
_ANCHOR_DISTANCE = 0.02
_CORNERS = 150
_MIN_CORNERS = 10
# The subject of an orbit stays in the middle of the picture, so the corners that move most tell more than the median.
_MOTION_QUANTILE = 0.75
# The corners of a caption or a logo never move this far, and may be most of all.
_STILL_PIXELS = 0.25
# A frame at which the corners are lost, by blur or a cut, counts as this much motion.
_LOST_MOTION = 0.04


class Course(NamedTuple):
    """What the first pass keeps of a video."""

    travelled: np.ndarray
    """[F] the motion from the first frame, which never falls."""
    sharpness: np.ndarray
    """[F]."""


def add_keyframes(
    paths: Sequence[Path], shots: ShotList, skip_unreadable: bool, masks: Mapping[Path, Mask] = {}
) -> None:
    """Adds the chosen frames of all the videos. Those of one stream share a camera."""
    videos = []
    courses = []
    for path in paths:
        try:
            video = Video(path)
            courses.append(_course_of(video))
            videos.append(video)
        except InputError as error:
            if not skip_unreadable:
                raise
            warn(f"A video is left out: {error}")

    for video, course, chosen in zip(videos, courses, choose_frames(courses), strict=True):
        say(f"Chose {len(chosen)} of the {len(course.travelled):,} frames of {video.path.name}.")
        for stream in _streams_to_use(video):
            _add_frames(stream, chosen, masks.get(video.path), shots)


def _streams_to_use(video: Video) -> list[Video]:
    """Streams of one size are a camera's lenses. A smaller one is a preview, or holds depths."""
    sizes = video.stream_sizes
    lenses = sum(sorted(size) == sorted(sizes[0]) for size in sizes)
    if lenses > 1:
        say(f"{video.path.name} has {lenses} streams of one size, and all are used.")
    if smaller := [f"{width}x{height}" for width, height in sizes[lenses:]]:
        say(f"The smaller video streams of {video.path.name} are left out: {', '.join(smaller)}.")
    return [video, *(Video(video.path, number) for number in range(1, lenses))]


def _add_frames(video: Video, chosen: set[int], mask: Mask | None, shots: ShotList) -> None:
    stem = f"{video.path.stem}_lens{video.number + 1}" if video.number else video.path.stem
    mask_at = cache(lambda width, height: read_mask(mask.path, width, height, mask.is_inverted) if mask else None)
    wanted = ((index, frame) for index, frame in enumerate(video.frames()) if index in chosen)
    for index, frame in progress(wanted, len(chosen), "Saving frames"):
        pixels = video.pixels(frame)
        height, width, channels = pixels.shape
        name = shots.free_name(f"{stem}_{index:06}", ".png" if channels == 4 else ".jpg")
        moment = Moment(video.path, video.number, index, video.time_of(frame, index))
        shots.add(Shot(name, width, height, (video.path, video.number), moment=moment), pixels, mask_at(width, height))


def measure_course(thumbnails: Iterable[np.ndarray]) -> Course:
    odometer = _Odometer()
    rows = ((odometer.advance(picture), _sharpness(picture)) for picture in thumbnails)
    table = np.fromiter(rows, dtype=(np.float64, 2))
    return Course(travelled=np.maximum.accumulate(table[:, 0]), sharpness=table[:, 1])


def choose_frames(courses: Sequence[Course]) -> list[set[int]]:
    """Returns each video's frames, at the widest spacing that gives enough of them."""
    spacing = _MAX_SPACING
    while True:
        chosen = [_sharpest_of_each_window(course, spacing) for course in courses]
        spacing *= 0.9
        if sum(map(len, chosen)) >= _WANTED_FRAMES or spacing < _MIN_SPACING:
            return chosen


def _sharpest_of_each_window(course: Course, spacing: float) -> set[int]:
    """There is no threshold on sharpness, since a blurred frame is better than a gap that cuts the walk in two."""
    windows = np.floor(course.travelled / spacing)
    by_window_and_sharpness = np.lexsort((-course.sharpness, windows))
    _, firsts = np.unique(windows[by_window_and_sharpness], return_index=True)
    return set(by_window_and_sharpness[firsts].tolist())


def _course_of(video: Video) -> Course:
    frames = progress(video.frames(), video.expected_frames, f"Watching {video.path.name}")
    course = measure_course(map(thumbnail, frames))
    count = len(course.travelled)
    if count == 0:
        raise InputError(f"No frame of {video.path} can be decoded. Copy the file again, or convert it to H.264.")
    if video.is_damaged:
        warn(f"{video.path} is damaged or cut short. The {count:,} frames that can be decoded are used.")
    return course


def _sharpness(picture: np.ndarray) -> float:
    return float(np.square(cv2.Laplacian(picture, cv2.CV_32F)).mean())


class _Odometer:
    """Follows corners from frame to frame with the Lucas-Kanade tracker."""

    def __init__(self) -> None:
        self._previous: np.ndarray | None = None
        self._anchor_travelled = 0.0
        self._at_anchor: np.ndarray = np.empty((0, 2), dtype=np.float32)
        self._corners = self._at_anchor
        self._have_moved = np.zeros(0, dtype=bool)

    def advance(self, picture: np.ndarray) -> float:
        """Returns the motion from the first frame to this one."""
        had_corners = len(self._corners) >= _MIN_CORNERS
        self._follow_corners(picture)
        is_lost = len(self._corners) < _MIN_CORNERS
        if is_lost:
            motion = _LOST_MOTION if had_corners else 0.0
        else:
            distances = np.linalg.norm(self._corners - self._at_anchor, axis=1)
            self._have_moved |= distances > _STILL_PIXELS
            if self._have_moved.sum() >= _MIN_CORNERS:
                distances = distances[self._have_moved]
            motion = float(np.quantile(distances, _MOTION_QUANTILE)) / max(picture.shape)

        travelled = self._anchor_travelled + motion
        if is_lost or motion >= _ANCHOR_DISTANCE:
            self._anchor_travelled = travelled
            corners = cv2.goodFeaturesToTrack(picture, _CORNERS, 0.01, minDistance=max(picture.shape) / 40)
            self._at_anchor = np.empty((0, 2), dtype=np.float32) if corners is None else corners.reshape(-1, 2)
            self._corners = self._at_anchor
            self._have_moved = np.zeros(len(self._corners), dtype=bool)
        self._previous = picture
        return travelled

    def _follow_corners(self, picture: np.ndarray) -> None:
        kept = np.zeros(len(self._corners), dtype=bool)
        if self._previous is not None and self._previous.shape == picture.shape and len(self._corners):
            self._corners, kept = follow(self._previous, picture, self._corners)
        self._corners = self._corners[kept]
        self._at_anchor = self._at_anchor[kept]
        self._have_moved = self._have_moved[kept]


def follow(
    start: np.ndarray, end: np.ndarray, corners: np.ndarray, max_error: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Returns where [K, 2] corners go in the next picture, and which of them the tracker can follow back again."""
    moved, found = _track(start, end, corners)
    returned, found_again = _track(end, start, moved)
    return moved, found & found_again & (np.linalg.norm(returned - corners, axis=1) < max_error)


def _track(start: np.ndarray, end: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved, status, _ = cv2.calcOpticalFlowPyrLK(start, end, corners, corners.copy(), winSize=(15, 15), maxLevel=4)
    return moved, status[:, 0] == 1
