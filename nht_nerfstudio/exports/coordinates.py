"""The coordinates that splats or a mesh are written in."""

import json
import math
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import say
from nht_nerfstudio.data.units import rotation_onto_z
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.scene.scene import Scene, median_sphere
from nht_nerfstudio.scene.similarity import Similarity, similarity_from

Coordinates = Literal["capture", "scene"]

_OFFSET_VERSION = 1
# At this many of its radii from the origin, a scene's float32 steps exceed 1/65536 of its radius.
_MAX_RADII_FROM_ORIGIN = 256
# This rotation takes (x, y, z) to (x, z, -y).
_Y_UP_FROM_Z_UP = ((1, 0, 0), (0, 0, 1), (0, -1, 0))
# A scene's up is only the mean of its cameras'. A capture's z or y axis that is this near it is taken for the true one.
_MAX_TILT_IN_DEGREES = 20


class Frame(NamedTuple):
    """The coordinates of an exported file."""

    to_file: Similarity
    """The map from the scene's coordinates to the file's."""
    offset: list[float] | None
    """The vector to add to the file's positions. It is None unless they would be too large for float32."""


def turned(frame: Frame, rotation: tuple[tuple[int, int, int], ...]) -> Frame:
    """Turns a file's coordinates about their origin."""
    turn = frame.to_file.rotation.new_tensor(rotation)
    to_file = Similarity(turn @ frame.to_file.rotation, frame.to_file.scale, turn @ frame.to_file.shift)
    return Frame(to_file, None if frame.offset is None else (turn @ turn.new_tensor(frame.offset)).tolist())


def check_coordinates(coordinates: Coordinates) -> None:
    if coordinates not in get_args(Coordinates):
        raise InputError(f"--coordinates is {coordinates}. It must be capture or scene.")


def to_coordinates(scene: Scene, coordinates: Coordinates) -> Similarity:
    """Returns the map from the scene's own coordinates to the named ones."""
    try:
        return similarity_from(scene.to_capture if coordinates == "capture" else torch.eye(4))
    except InputError:
        raise InputError("The capture's coordinates are a mirror image or a shear. Give --coordinates scene.") from None


def frame_for(scene: Scene, coordinates: Coordinates, y_up: bool = False) -> Frame:
    """Returns the named coordinates, moved to the scene if that lies too far from their origin for float32.

    With `y_up`, they are also turned about their origin, for a kind of file whose readers take y for up.
    """
    to_file = to_coordinates(scene, coordinates)
    if y_up:
        to_file = _with_y_up(to_file, scene.presentation.up)
    sphere = median_sphere(scene.primitives.centres)
    # The radius takes in the cameras too, so that a small crop of an ordinary scene gets no offset.
    camera_distances = [float((viewpoint.pose[:, 3] - sphere.centre).norm()) for viewpoint in scene.viewpoints]
    radius = max([sphere.radius, *camera_distances]) * to_file.scale
    centre = to_file(sphere.centre)
    is_far = 0 < _MAX_RADII_FROM_ORIGIN * radius < centre.abs().max()
    if not is_far:
        return Frame(to_file, offset=None)
    offset = centre.round() if radius >= 1 else centre
    return Frame(to_file._replace(shift=to_file.shift - offset), offset.tolist())


def write_offset(path: Path, frame: Frame) -> None:
    """Writes the frame's offset beside the file at `path`. If it has none, that of an earlier export is removed."""
    offset_path = path.with_name(f"{path.name}.offset.json")
    if frame.offset is None:
        offset_path.unlink(missing_ok=True)
        return
    with whole_file(offset_path) as file:
        file.write(json.dumps({"version": _OFFSET_VERSION, "offset": frame.offset}).encode() + b"\n")
    say(f"The coordinates are too large for float32. Add {frame.offset} to the positions, as {offset_path} records.")


def _with_y_up(to_file: Similarity, up: tuple[float, ...] | None) -> Similarity:
    """Turns the file's coordinates about their origin, so that the scene's `up`, by default its z axis, becomes y."""
    upright = to_file.rotation if up is None else to_file.rotation @ torch.from_numpy(rotation_onto_z(np.array(up))).T
    _, y_cosine, z_cosine = upright[:, 2].tolist()
    min_cosine = math.cos(math.radians(_MAX_TILT_IN_DEGREES))
    if y_cosine > min_cosine:
        return to_file
    turn = to_file.rotation.new_tensor(_Y_UP_FROM_Z_UP)
    if z_cosine <= min_cosine:
        turn = turn @ upright.T
    return Similarity(turn @ to_file.rotation, to_file.scale, turn @ to_file.shift)
