"""The records in COLMAP's cameras, images and points3D files, text or binary."""

import mmap
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nht_nerfstudio.data.files import read_text, reading
from nht_nerfstudio.data.lenses import COLMAP_MODELS, unsupported_camera
from nht_nerfstudio.errors import InputError

_REMEDY = "Copy the file again, or export the model again from COLMAP."


class CameraRecord(NamedTuple):
    id: int
    model: str
    width: int
    height: int
    parameters: tuple[float, ...]


class ImageRecord(NamedTuple):
    name: str
    camera_id: int
    world_to_camera: tuple[float, ...]
    """A quaternion (w, x, y, z), then a translation."""


def read_cameras(path: Path) -> list[CameraRecord]:
    """The cameras of a cameras.txt or cameras.bin."""
    cameras = []
    if path.suffix == ".txt":
        for number, line in _lines(path):
            with _parsing(path, number, line, "CAMERA_ID MODEL WIDTH HEIGHT PARAMS"):
                camera_id, model, width, height, *values = line.split()
                parameters = tuple(map(float, values))
                cameras.append(CameraRecord(int(camera_id), model.upper(), int(width), int(height), parameters))
        return cameras
    with _binary(path) as file:
        for _ in range(file.count(min_bytes=40)):
            camera_id, model_id, width, height = file.take("<IiQQ")
            if not 0 <= model_id < len(COLMAP_MODELS):
                raise unsupported_camera(f"{path}, camera {camera_id}", f"model with id {model_id}")
            model = list(COLMAP_MODELS)[model_id]
            parameters = file.take(f"<{len(COLMAP_MODELS[model].split())}d")
            cameras.append(CameraRecord(camera_id, model, width, height, parameters))
    return cameras


def read_images(path: Path) -> list[ImageRecord]:
    """The posed images of an images.txt or images.bin."""
    images = []
    if path.suffix == ".txt":
        pose_line = 0
        for number, line in _lines(path):
            # Empty observation lines get lost in editing, so a line's content tells its kind, not its position.
            if pose_line and _is_observations(line, follows_pose=number == pose_line + 1):
                pose_line = 0
                continue
            with _parsing(path, number, line, "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"):
                image_id, qw, qx, qy, qz, tx, ty, tz, camera_id, name = line.split(maxsplit=9)
                int(image_id)
                images.append(ImageRecord(name, int(camera_id), tuple(map(float, (qw, qx, qy, qz, tx, ty, tz)))))
            pose_line = number
        return images
    with _binary(path) as file:
        for _ in range(file.count(min_bytes=73)):
            _, *pose, camera_id = file.take("<I7dI")
            images.append(ImageRecord(file.name(), camera_id, tuple(pose)))
            file.skip(24 * file.take("<Q")[0])
    return images


def read_points(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Positions [P, 3] float64 and colours [P, 3] uint8 of a points3D.txt or points3D.bin."""
    packed, record = bytearray(), struct.Struct("<3d3B")
    if path.suffix == ".txt":
        for number, line in _lines(path):
            with _parsing(path, number, line, "POINT3D_ID X Y Z R G B ERROR TRACK"):
                _, x, y, z, red, green, blue = line.split(maxsplit=7)[:7]
                packed += record.pack(float(x), float(y), float(z), int(red), int(green), int(blue))
    else:
        with _binary(path) as file:
            for _ in range(file.count(min_bytes=51)):
                position_and_color, track_length = file.take("<8x27s8xQ")
                packed += position_and_color
                file.skip(8 * track_length)
    table = np.frombuffer(packed, dtype=[("xyz", "<f8", 3), ("rgb", "u1", 3)])
    return table["xyz"].copy(), table["rgb"].copy()


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def _is_observations(line: str, follows_pose: bool) -> bool:
    """Whether the line is triples of X Y POINT3D_ID. After a gap, one that starts like a pose line is not."""
    words = line.split()
    if not follows_pose and words[0].isdigit():
        return False
    return len(words) % 3 == 0 and words[-1].removeprefix("-").removesuffix(".0").isdigit()


@contextmanager
def _parsing(path: Path, number: int, line: str, form: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, struct.error):
        raise InputError(f"{path}, line {number}: expected {form}, but found {line[:80]!r}. {_REMEDY}") from None


class _Cursor:
    """Reads through a binary file, and checks each length against what is left before using it."""

    def __init__(self, path: Path, data: mmap.mmap) -> None:
        self._path, self._data, self._offset = path, data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self._offset

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self._path} is truncated or damaged: {cause}. {_REMEDY}")

    def skip(self, size: int) -> None:
        if size > self.left:
            raise self.damaged(f"the record at byte {self._offset} runs past the end")
        self._offset += size

    def take(self, form: str) -> tuple[Any, ...]:
        start = self._offset
        self.skip(struct.calcsize(form))
        return struct.unpack_from(form, self._data, start)

    def count(self, min_bytes: int) -> int:
        """The number of records that follow, each of at least the given size."""
        (count,) = self.take("<Q")
        if count * min_bytes > self.left:
            raise self.damaged(f"it is too short for the {count} records that it announces")
        return count

    def name(self) -> str:
        length = self._data.find(b"\0", self._offset, self._offset + 4096) - self._offset
        if length <= 0:
            raise self.damaged(f"there is no file name at byte {self._offset}")
        return self.take(f"{length}sx")[0].decode("utf-8", errors="surrogateescape")


@contextmanager
def _binary(path: Path) -> Iterator[_Cursor]:
    with reading(path), path.open("rb") as file:
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty. {_REMEDY}")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            cursor = _Cursor(path, data)
            yield cursor
            if cursor.left:
                raise cursor.damaged(f"{cursor.left} bytes follow its last record")
