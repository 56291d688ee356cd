"""Where the cameras stand in the room and round the turntable: on the path that is filmed, and off it."""

import math

import numpy as np

from nht_nerfstudio.demo.room import INTERIOR, room_stage
from nht_nerfstudio.demo.vectors import Array, normalize

_UP = np.array([0.0, 0.0, 1.0])
_OFF_PATH_VIEWS = 8
_OFF_PATH_ANGLE = math.radians(30)
# The views off the path derive from these places on it, as shares of a lap, whatever the number of photos.
_OFF_PATH_PLACES = (np.arange(_OFF_PATH_VIEWS) + 0.3) / _OFF_PATH_VIEWS

_ROOM_STEP_BACK = 0.7
_ROOM_CLEARANCE = 0.25  # A camera stays this far from the walls and the ceiling.
_LINGERING = 0.21  # The phone turns at this share of its mean rate while it faces the window.

_TURNTABLE_FOCUS = np.array([0, 0, 0.46])
_TURNTABLE_DISTANCE = 2.5
_RINGS = (math.radians(5), math.radians(20))


def room_path(count: int) -> list[Array]:
    """Returns the [4, 4] poses of one lap at chest height. The phone looks across the room, mostly at the window."""
    return [_room_pose(number / count) for number in range(count)]


def room_off_path() -> dict[str, list[Array]]:
    """Returns poses that see the same spot from 30 degrees away, and poses that are a step back."""
    poses = [_room_pose(place) for place in _OFF_PATH_PLACES]
    return {
        "off": [_swung(pose, sideways=number % 2 == 1) for number, pose in enumerate(poses)],
        "back": [_pose(pose[:3, 3] + _ROOM_STEP_BACK * pose[:3, 2], pose[:3, 2]) for pose in poses],
    }


def turntable_path(count: int) -> list[Array]:
    """Returns the [4, 4] poses of one turn on the lower ring, and then of one on the upper ring."""
    sizes = (count - count // 2, count // 2)
    return [
        _turntable_pose((number + ring / 2) / size, _RINGS[ring])
        for ring, size in enumerate(sizes)
        for number in range(size)
    ]


def turntable_off_path() -> dict[str, list[Array]]:
    """Returns poses 30 degrees above the upper ring, and poses half as far again as the rings."""
    return {
        "off": [_turntable_pose(place, _RINGS[-1] + _OFF_PATH_ANGLE) for place in _OFF_PATH_PLACES],
        "back": [
            _turntable_pose(place, _RINGS[number % 2], 1.5 * _TURNTABLE_DISTANCE)
            for number, place in enumerate(_OFF_PATH_PLACES)
        ],
    }


def _room_pose(place: float) -> Array:
    angle = math.tau * place
    stride = 1 + 0.04 * math.sin(7 * angle)
    height = 1.38 + 0.05 * math.sin(3 * angle + 1) + 0.02 * math.sin(17 * angle)
    position = np.array([0.95 * stride * math.sin(angle), -1.4 * stride * math.cos(angle), height])
    turned = 2 * math.atan2(_LINGERING * math.sin(angle / 2), math.cos(angle / 2))
    heading = turned + math.radians(9 * math.sin(5 * angle) + 1.5 * math.sin(19 * angle))
    pitch = math.radians(15 + math.cos(angle) + 3 * math.sin(4 * angle + 2) + math.sin(13 * angle))
    return _pose(position, _direction(heading - math.pi / 2, pitch), roll=math.radians(0.7 * math.sin(11 * angle)))


def _swung(pose: Array, sideways: bool) -> Array:
    """Swings a camera upward about the spot in the middle of its picture. It comes closer if the room ends first."""
    right, up, back, position = pose[:3].T
    # A camera that looks out of the window swings about a spot in the opening.
    distance = min(room_stage().cast(position[:, None], -back[:, None]).distances[0], _room_ahead(position, -back))
    spot = position - distance * back
    # A swing that also goes sideways takes the side that has more room.
    towards = normalize(up - math.copysign(0.6, right @ position) * right) if sideways else up
    back = math.cos(_OFF_PATH_ANGLE) * back + math.sin(_OFF_PATH_ANGLE) * towards
    return _pose(spot + min(distance, _room_ahead(spot, back, _ROOM_CLEARANCE)) * back, back)


def _room_ahead(start: Array, direction: Array, clearance: float = 0) -> float:
    """Returns how far a ray runs until it is `clearance` from a side of the room that it approaches."""
    limits = np.where(direction > 0, np.subtract(INTERIOR.high, clearance), np.add(INTERIOR.low, clearance))
    return float(((limits - start) / direction).min())


def _turntable_pose(place: float, elevation: float, distance: float = _TURNTABLE_DISTANCE) -> Array:
    back = _direction(math.tau * place, elevation)
    return _pose(_TURNTABLE_FOCUS + distance * back, back)


def _direction(azimuth: float, elevation: float) -> Array:
    return np.array([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)]) * math.cos(elevation)


def _pose(position: Array, back: Array, roll: float = 0) -> Array:
    """Returns the [4, 4] pose, with OpenGL axes, of a camera that looks against the unit vector `back`."""
    level = normalize(np.cross(_UP, back))
    right = math.cos(roll) * level + math.sin(roll) * np.cross(back, level)
    pose = np.eye(4)
    pose[:3] = np.stack([right, np.cross(back, right), back, position], axis=1)
    return pose
