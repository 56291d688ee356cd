"""The records in COLMAP's cameras, images and points3D files, text or binary."""

import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nht_nerfstudio.data.camera_models import COLMAP_MODELS, colmap_parameters, unsupported_camera
from nht_nerfstudio.data.capture import SeedPoints
from nht_nerfstudio.data.files import read_text, reading
from nht_nerfstudio.errors import InputError

_REMEDY = "Copy the file again, or export the model again from COLMAP."

# No record of a binary file is shorter than these.
_MIN_CAMERA_BYTES = 40
_MIN_IMAGE_BYTES = 73
_MIN_POINT_BYTES = 51

_MAX_NAME_BYTES = 4096

# These are the layouts of the binary files. An observation that has no point has the id -1.
CAMERA_HEAD = "<IiQQ"
IMAGE_HEAD = "<I7dI"
OBSERVATION = np.dtype([("position", "<f8", 2), ("point_id", "<i8")])
POINT = np.dtype([("id", "<i8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8")])
TRACK_ELEMENT = np.dtype([("image_id", "<u4"), ("observation", "<u4")])


class CameraRecord(NamedTuple):
    id: int
    model: str
    width: int
    height: int
    parameters: tuple[float, ...]


class ImageRecord(NamedTuple):
    id: int
    name: str
    camera_id: int
    qvec: tuple[float, ...]
    """The world-to-camera rotation is a quaternion (w, x, y, z)."""
    tvec: tuple[float, ...]
    """The world-to-camera translation follows the rotation."""
    observations: np.ndarray = np.empty(0, OBSERVATION)


def read_cameras(path: Path) -> list[CameraRecord]:
    """Reads a cameras.txt or cameras.bin."""
    return _read_cameras_text(path) if path.suffix == ".txt" else _read_cameras_binary(path)


def read_images(path: Path, with_observations: bool = False) -> list[ImageRecord]:
    """Reads the posed images of an images.txt or images.bin. Only the binary form can give their observations."""
    return _read_images_text(path) if path.suffix == ".txt" else _read_images_binary(path, with_observations)


def read_points(path: Path) -> SeedPoints:
    """Reads a points3D.txt or points3D.bin."""
    table = read_point_records(path)
    return SeedPoints(table["xyz"].copy(), table["rgb"].copy())


def read_point_records(path: Path) -> np.ndarray:
    """Returns [P] of `POINT`, without the tracks. The text form's ids and errors are not read, and come as 0."""
    return np.frombuffer(_read_points_text(path) if path.suffix == ".txt" else _read_points_binary(path), dtype=POINT)


def _read_cameras_text(path: Path) -> list[CameraRecord]:
    cameras = []
    for number, line in _data_lines(path):
        with _parsing(path, number, line, "CAMERA_ID MODEL WIDTH HEIGHT PARAMS"):
            camera_id, model, width, height, *values = line.split()
            parameters = tuple(map(float, values))
            cameras.append(CameraRecord(int(camera_id), model.upper(), int(width), int(height), parameters))
    return cameras


def _read_images_text(path: Path) -> list[ImageRecord]:
    images = []
    pose_line = None  # This is the number of the pose line whose observations may come next.
    for number, line in _data_lines(path):
        # Empty observation lines get lost in editing, so a line's content tells its kind, not its position.
        if pose_line is not None and _is_observations(line, follows_pose=number == pose_line + 1):
            pose_line = None
            continue
        with _parsing(path, number, line, "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"):
            image_id, qw, qx, qy, qz, tx, ty, tz, camera_id, name = line.split(maxsplit=9)
            qvec = tuple(map(float, (qw, qx, qy, qz)))
            tvec = tuple(map(float, (tx, ty, tz)))
            images.append(ImageRecord(int(image_id), name, int(camera_id), qvec, tvec))
        pose_line = number
    return images


def _read_points_text(path: Path) -> bytearray:
    packed = bytearray()
    for number, line in _data_lines(path):
        with _parsing(path, number, line, "POINT3D_ID X Y Z R G B ERROR TRACK"):
            _, x, y, z, red, green, blue, *_ = line.split(maxsplit=7)
            packed += struct.pack("<8x3d3B8x", float(x), float(y), float(z), int(red), int(green), int(blue))
    return packed


def _data_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yields the number and the text of each line that is neither empty nor a comment."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        line = line.strip()
        if line and not line.startswith("#"):
            yield number, line


def _is_observations(line: str, follows_pose: bool) -> bool:
    """Tells whether the line is triples of X Y POINT3D_ID. After a gap, one that starts like a pose line is not."""
    words = line.split()
    if not follows_pose and words[0].isdigit():
        return False
    ends_in_id = words[-1].removeprefix("-").removesuffix(".0").isdigit()
    return len(words) % 3 == 0 and ends_in_id


@contextmanager
def _parsing(path: Path, number: int, line: str, form: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, struct.error):
        raise InputError(f"{path}, line {number}: expected {form}, but found {line[:80]!r}. {_REMEDY}") from None


def _read_cameras_binary(path: Path) -> list[CameraRecord]:
    models = list(COLMAP_MODELS)
    cameras = []
    with _open_binary(path) as file:
        for _ in range(file.record_count(_MIN_CAMERA_BYTES)):
            camera_id, model_id, width, height = file.take(CAMERA_HEAD)
            if not 0 <= model_id < len(models):
                raise unsupported_camera(f"{path}, camera {camera_id}", f"model with id {model_id}")
            model = models[model_id]
            parameters = file.take(f"<{len(colmap_parameters(model))}d")
            cameras.append(CameraRecord(camera_id, model, width, height, parameters))
    return cameras


def _read_images_binary(path: Path, with_observations: bool) -> list[ImageRecord]:
    images = []
    with _open_binary(path) as file:
        for _ in range(file.record_count(_MIN_IMAGE_BYTES)):
            image_id, qw, qx, qy, qz, tx, ty, tz, camera_id = file.take(IMAGE_HEAD)
            image = ImageRecord(image_id, file.name(), camera_id, (qw, qx, qy, qz), (tx, ty, tz))
            size = OBSERVATION.itemsize * file.record_count(OBSERVATION.itemsize)
            if with_observations:
                image = image._replace(observations=np.frombuffer(file.take(f"{size}s")[0], dtype=OBSERVATION))
            else:
                file.skip(size)
            images.append(image)
    return images


def _read_points_binary(path: Path) -> bytearray:
    packed = bytearray()
    form = f"<{POINT.itemsize}sQ"
    with _open_binary(path) as file:
        for _ in range(file.record_count(_MIN_POINT_BYTES)):
            point, track_length = file.take(form)
            packed += point
            file.skip(TRACK_ELEMENT.itemsize * track_length)
    return packed


class _Cursor:
    """Reads through a binary file, and checks each length against what is left before using it."""

    def __init__(self, path: Path, data: mmap.mmap) -> None:
        self._path = path
        self._data = data
        self._offset = 0

    @property
    def bytes_left(self) -> int:
        return len(self._data) - self._offset

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self._path} is truncated or damaged: {cause}. {_REMEDY}")

    def skip(self, size: int) -> None:
        if size > self.bytes_left:
            raise self.damaged(f"the record at byte {self._offset} runs past the end")
        self._offset += size

    def take(self, form: str) -> tuple[Any, ...]:
        start = self._offset
        self.skip(struct.calcsize(form))
        return struct.unpack_from(form, self._data, start)

    def record_count(self, min_record_bytes: int) -> int:
        """Reads the number of records that follow, and checks that so many can fit."""
        (count,) = self.take("<Q")
        if count * min_record_bytes > self.bytes_left:
            raise self.damaged(f"it is too short for the {count} records that it announces")
        return count

    def name(self) -> str:
        """Reads a file name that ends in a zero byte."""
        end = self._data.find(b"\0", self._offset, self._offset + _MAX_NAME_BYTES)
        length = end - self._offset
        if length <= 0:
            raise self.damaged(f"there is no file name at byte {self._offset}")
        (name,) = self.take(f"{length}sx")
        return name.decode("utf-8", errors="surrogateescape")


@contextmanager
def _open_binary(path: Path) -> Iterator[_Cursor]:
    with reading(path), path.open("rb") as file:
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. {_REMEDY}")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            cursor = _Cursor(path, data)
            yield cursor
            if cursor.bytes_left:
                raise cursor.damaged(f"{cursor.bytes_left} bytes follow its last record")
