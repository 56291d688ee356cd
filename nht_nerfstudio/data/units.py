"""The coordinates that training works in: upright, centred, and with the cameras about 1 from what they look at."""

from dataclasses import dataclass

import numpy as np

# Cameras that spread over less than this share of their distance to the seed points count as one viewpoint.
_MIN_BASELINE = 0.01
# A mean up-vector shorter than this has cancelled out, as in a survey flown to and fro looking straight down.
_MIN_UP_AGREEMENT = 0.5
_MEDIAN_STEPS = 100
# A camera is held level to about this many radians, and the cameras' mean pitch is about this far from level.
_USUAL_ROLL = 0.05
_USUAL_PITCH = 0.5
_LEVELLING_STEPS = 10
# A path that is this many times as long as it is wide is a walk, whose slope is about this.
_WALK_ELONGATION = 4
_USUAL_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class SceneFrame:
    """A point p of the capture is `rotation @ (p - centre) / unit` in normalised coordinates."""

    rotation: np.ndarray
    """[3, 3] float64."""
    centre: np.ndarray
    """[3] float64, in the capture's coordinates."""
    unit: float


def scene_frame(camera_to_worlds: np.ndarray, points: np.ndarray | None = None, level: bool = True) -> SceneFrame:
    """Finds the normalisation for cameras [N, 3, 4] with OpenGL axes and seed points [P, 3].

    Without `level`, up is simply the mean of the cameras' up-vectors, as it is for runs under the first two rules.
    """
    poses = np.asarray(camera_to_worlds, dtype=np.float64)
    up = poses[:, :3, 1].mean(axis=0)
    backward = poses[:, :3, 2].mean(axis=0)
    if np.linalg.norm(up) < _MIN_UP_AGREEMENT < np.linalg.norm(backward):
        up = backward
    elif np.linalg.norm(up) < 1e-6:
        up = poses[0, :3, 1]
    up = up / np.linalg.norm(up)
    rotation = rotation_onto_z(_levelled(up, poses) if level else up)
    if points is None or len(points) == 0:
        centre = _focus(poses)
    else:
        upright_points = np.asarray(points, dtype=np.float64) @ rotation.T
        centre = np.median(upright_points, axis=0) @ rotation
    return SceneFrame(rotation, centre, scene_unit(camera_to_worlds, points))


def scene_unit(camera_to_worlds: np.ndarray, points: np.ndarray | None = None) -> float:
    """Returns the cameras' median distance from their focus. It scales with the scene and ignores rigid motions.

    For cameras that all but coincide it is their median distance to the seed points, or 1 without any.
    """
    given = np.asarray(camera_to_worlds)
    poses = given.astype(np.float64)
    positions = poses[:, :3, 3]
    focus = _focus(poses)
    unit = float(np.median(np.linalg.norm(positions - focus, axis=1)))
    if points is not None and len(points) > 0:
        point_offsets = np.asarray(points, dtype=np.float64) - focus
        point_distance = float(np.median(np.linalg.norm(point_offsets, axis=1)))
        if unit < _MIN_BASELINE * point_distance:
            unit = point_distance
    epsilon = np.finfo(np.result_type(given, np.float32)).eps
    rounding_error = 16 * epsilon * np.abs(positions).max()
    return unit if unit > rounding_error else 1.0


def _levelled(up: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """Returns the unit vector at right angles to the cameras' x axes. People pitch a camera, but seldom roll it.

    Where the axes are all parallel, a walk's direction decides, or else `up`. Photos on their side have no say.
    """
    sideways = poses[:, :3, 0]
    # The rolls of one capture are not independent, so all of them together count as one measurement.
    prior = (np.eye(3) - np.outer(up, up)) / _USUAL_PITCH**2
    spreads, axes = np.linalg.eigh(np.cov(poses[:, :3, 3].T, bias=True))
    if spreads[2] > _WALK_ELONGATION**2 * spreads[1] and abs(axes[:, 2] @ up) < _USUAL_PITCH:
        prior += np.outer(axes[:, 2], axes[:, 2]) / _USUAL_SLOPE**2
    level = up
    for _ in range(_LEVELLING_STEPS):
        weights = 1 / (1 + (sideways @ level / (4 * _USUAL_ROLL)) ** 2) ** 2
        scatter = (sideways.T * weights) @ sideways / (len(sideways) * _USUAL_ROLL**2)
        level = np.linalg.eigh(scatter + prior)[1][:, 0]
    return level if level @ up > 0 else -level


def _focus(poses: np.ndarray) -> np.ndarray:
    """Returns the median, over cameras, of the point on each optical axis that is nearest the cameras' centroid."""
    positions = poses[:, :3, 3]
    axes = poses[:, :3, 2]
    centroid = positions.mean(axis=0)
    offsets = positions - centroid
    nearest_on_axes = offsets - (offsets * axes).sum(axis=1, keepdims=True) * axes
    return centroid + _geometric_median(nearest_on_axes)


def _geometric_median(points: np.ndarray) -> np.ndarray:
    """Runs Weiszfeld's iteration. Unlike the median of each coordinate, the result turns with the points."""
    median = points.mean(axis=0)
    floor = 1e-6 * np.linalg.norm(points - median, axis=1).mean()
    if floor > 0:
        for _ in range(_MEDIAN_STEPS):
            weights = floor / np.maximum(np.linalg.norm(points - median, axis=1), floor)
            median = weights @ points / weights.sum()
    return median


def rotation_onto_z(up: np.ndarray) -> np.ndarray:
    """Returns the shortest rotation of a unit vector onto +z, after a half turn about x if the vector points down."""
    flip = np.diag([1.0, -1.0, -1.0]) if up[2] < 0 else np.eye(3)
    x, y, z = flip @ up
    cross = np.array([[0, 0, -x], [0, 0, -y], [x, y, 0]])
    return (np.eye(3) + cross + cross @ cross / (1 + z)) @ flip
