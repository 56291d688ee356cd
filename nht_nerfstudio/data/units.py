"""The coordinates that training works in: upright, centred, and with the cameras about 1 from what they look at."""

from dataclasses import dataclass

import numpy as np

# Cameras that spread over less than this share of their distance to the seed points count as one viewpoint.
_MIN_BASELINE = 0.01
# A mean up-vector shorter than this has cancelled out, as in a survey flown to and fro looking straight down.
_MIN_UP_AGREEMENT = 0.5
_MEDIAN_STEPS = 100


@dataclass(frozen=True, eq=False)
class SceneFrame:
    """A point p of the capture is `rotation @ (p - centre) / unit` in normalised coordinates."""

    rotation: np.ndarray
    """[3, 3] float64."""
    centre: np.ndarray
    """[3] float64, in the capture's coordinates."""
    unit: float


def scene_frame(camera_to_worlds: np.ndarray, points: np.ndarray | None = None) -> SceneFrame:
    """The normalisation for cameras [N, 3, 4] with OpenGL axes and seed points [P, 3]."""
    poses = np.asarray(camera_to_worlds, dtype=np.float64)
    up, backward = poses[:, :3, 1].mean(axis=0), poses[:, :3, 2].mean(axis=0)
    if np.linalg.norm(up) < _MIN_UP_AGREEMENT < np.linalg.norm(backward):
        up = backward
    elif np.linalg.norm(up) < 1e-6:
        up = poses[0, :3, 1]
    rotation = _rotation_onto_z(up / np.linalg.norm(up))
    if points is None or len(points) == 0:
        centre = _focus(poses)
    else:
        centre = np.median(np.asarray(points, dtype=np.float64) @ rotation.T, axis=0) @ rotation
    return SceneFrame(rotation, centre, scene_unit(camera_to_worlds, points))


def scene_unit(camera_to_worlds: np.ndarray, points: np.ndarray | None = None) -> float:
    """The median distance of the cameras from their focus. It scales with the scene and ignores rigid motions.

    For cameras that all but coincide it is their median distance to the seed points, or 1 without any.
    """
    given = np.asarray(camera_to_worlds)
    poses = given.astype(np.float64)
    positions, focus = poses[:, :3, 3], _focus(poses)
    unit = float(np.median(np.linalg.norm(positions - focus, axis=1)))
    rounding = 16 * np.finfo(np.result_type(given, np.float32)).eps * np.abs(positions).max()
    if points is not None and len(points):
        reach = float(np.median(np.linalg.norm(np.asarray(points, dtype=np.float64) - focus, axis=1)))
        if unit < _MIN_BASELINE * reach:
            unit = reach
    return unit if unit > rounding else 1.0


def _focus(poses: np.ndarray) -> np.ndarray:
    """The median, over cameras, of the point on each optical axis that is nearest the cameras' centroid."""
    centroid = poses[:, :3, 3].mean(axis=0)
    offsets, axes = poses[:, :3, 3] - centroid, poses[:, :3, 2]
    return centroid + _geometric_median(offsets - (offsets * axes).sum(axis=1, keepdims=True) * axes)


def _geometric_median(points: np.ndarray) -> np.ndarray:
    """Weiszfeld's iteration. Unlike the median of each coordinate, the result turns with the points."""
    median = points.mean(axis=0)
    floor = 1e-6 * np.linalg.norm(points - median, axis=1).mean()
    if floor > 0:
        for _ in range(_MEDIAN_STEPS):
            weights = floor / np.maximum(np.linalg.norm(points - median, axis=1), floor)
            median = weights @ points / weights.sum()
    return median


def _rotation_onto_z(up: np.ndarray) -> np.ndarray:
    """A rotation that takes a unit vector to +z: the shortest, after a half turn about x if it points down."""
    flip = np.diag([1.0, -1.0, -1.0]) if up[2] < 0 else np.eye(3)
    x, y, z = flip @ up
    cross = np.array([[0, 0, -x], [0, 0, -y], [x, y, 0]])
    return (np.eye(3) + cross + cross @ cross / (1 + z)) @ flip
