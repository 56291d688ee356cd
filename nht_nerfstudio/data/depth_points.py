"""The depth maps that a phone's LiDAR records with its photos, and seed points from them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from nht_nerfstudio.data.capture import Capture, Photo, SeedPoints
from nht_nerfstudio.data.images import read_photo
from nht_nerfstudio.data.projection import directions_through

_MAX_FRAMES = 48
_POINTS_PER_FRAME = 1500

READING_ERRORS = (OSError, ValueError, RuntimeError, TypeError, IndexError, OverflowError, MemoryError)
"""What reading a depth map raises if it is missing or damaged. Training can do without it."""


def with_depth_maps(capture: Capture, folder: Path, read_depth: Callable[[Photo], np.ndarray]) -> Capture:
    """Gives each photo its depth map, and the capture seed points from some of them if it has none.

    `read_depth` returns [H, W] z-depths, with 0 for unknown.
    """
    capture = replace(
        capture, photos=tuple(replace(one, read_depth=partial(read_depth, one)) for one in capture.photos)
    )
    if capture.points is not None:
        return capture
    photos = capture.photos[:: math.ceil(len(capture.photos) / _MAX_FRAMES)]
    clouds = []
    problem = "they are empty"
    for photo in photos:
        try:
            clouds.append(_unproject(photo, read_depth(photo)))
        except READING_ERRORS as error:
            problem = str(error)
    if not any(len(cloud.points) for cloud in clouds):
        return capture.with_note(f"The depth maps in {folder} give no seed points: {problem}")
    points, colors = (np.concatenate(arrays) for arrays in zip(*clouds, strict=True))
    note = f"The seed points come from {len(clouds)} of the depth maps in {folder}."
    return replace(capture, points=points, colors=colors).with_note(note)


def _unproject(photo: Photo, depth: np.ndarray) -> SeedPoints:
    height, width = depth.shape
    stride = math.ceil(math.sqrt(depth.size / _POINTS_PER_FRAME))
    rows, columns = np.mgrid[stride // 2 : height : stride, stride // 2 : width : stride].reshape(2, -1)
    is_known = np.isfinite(depth[rows, columns]) & (depth[rows, columns] > 0)
    rows, columns = rows[is_known], columns[is_known]

    directions = directions_through(photo.intrinsics.resized(width, height), columns, rows).T
    in_camera = directions * (depth[rows, columns] / -directions[:, 2])[:, None]
    points = in_camera @ photo.camera_to_world[:, :3].T + photo.camera_to_world[:, 3]
    return SeedPoints(points, read_photo(photo.path, width, height)[rows, columns, :3])
