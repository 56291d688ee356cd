"""A shot is one picture whose pose is sought: a photo, or a chosen frame of a video."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import cv2
import numpy as np
from PIL import Image

from nht_nerfstudio.media.exif import Location

# Features are found in a copy with a longer side of this many pixels. A small picture is at most doubled, as in SIFT.
_WORKING_SIDE = 1600
_MAX_ENLARGEMENT = 2
_JPEG_OPTIONS = {"quality": 95, "subsampling": 0}

# The two ends of a 360° picture differ by at most this many times what neighbouring columns do.
_SEAM_CONTRAST = 2.0

Lens = Literal["pinhole", "fisheye", "spherical"]


class Box(NamedTuple):
    """A part of a picture, in pixels."""

    left: int
    top: int
    right: int
    bottom: int

    def of(self, pixels: np.ndarray) -> np.ndarray:
        return pixels[self.top : self.bottom, self.left : self.right]


class Moment(NamedTuple):
    """The place of a frame in its video."""

    clip: Path
    stream: int
    frame: int
    seconds: float


@dataclass(frozen=True)
class Shot:
    name: str
    """The name of its file among the capture's images."""
    width: int
    height: int
    camera: Hashable
    """Shots that agree in this and in their size share their intrinsics."""
    focal: float | None = None
    """The focal length that is known, as a multiple of the longer side."""
    lens: Lens = "pinhole"
    """What the picture looks like. Most of a camera's shots must agree before it counts as spherical."""
    centre: tuple[float, float] = (0.5, 0.5)
    """The principal point, as shares of the width and the height."""
    moment: Moment | None = None
    location: Location | None = None
    twin: str | None = None
    """For the second lens of a 360° camera, the name of the shot that the first took at the same time."""
    box: Box | None = None
    """The part of the photo or frame that the shot is, if not the whole."""

    @property
    def working_size(self) -> tuple[int, int]:
        scale = min(_MAX_ENLARGEMENT, _WORKING_SIDE / max(self.width, self.height))
        return max(1, round(self.width * scale)), max(1, round(self.height * scale))

    @property
    def group(self) -> Hashable:
        return self.camera, self.width, self.height


class ShotList:
    """Gathers the shots. Each has a file among the capture's `images`, and a `working` copy that is named by number."""

    def __init__(self, images: Path, working: Path) -> None:
        self.images = images
        self.working = working
        self.shots: list[Shot] = []
        self._taken_stems: set[str] = set()
        images.mkdir(parents=True)
        working.mkdir(parents=True)

    def free_name(self, stem: str, suffix: str) -> str:
        """Returns a file name that differs from all earlier ones in more than its case and suffix."""
        stem = stem.encode(errors="replace").decode().replace("?", "_").replace("\\", "_")[-80:]
        while stem.casefold() in self._taken_stems:
            stem += "_"
        self._taken_stems.add(stem.casefold())
        return stem + suffix

    def add(self, shot: Shot, pixels: np.ndarray, mask: np.ndarray | None = None) -> None:
        """Takes upright [H, W, 3 or 4] uint8 pixels. They are saved under the shot's name, unless that file is there.

        A mask [H, W] is true where the picture counts. It is saved where COLMAP keeps masks.
        """
        self.shots.append(shot)
        self.put(len(self.shots) - 1, shot, pixels, mask)

    def put(self, index: int, shot: Shot, pixels: np.ndarray, mask: np.ndarray | None) -> None:
        """Like `add`, in the place of an earlier shot."""
        if not (self.images / shot.name).exists():
            _save(pixels, self.images / shot.name)
        if pixels.shape[2] == 4:  # Whatever lies under alpha 0 must give no features.
            pixels = (pixels[..., :3].astype(np.uint16) * pixels[..., 3:] // 255).astype(np.uint8)
        if shot.lens != "fisheye":
            shot = replace(shot, lens="spherical" if _wraps_round(pixels) else "pinhole")
        interpolation = cv2.INTER_AREA if shot.working_size[0] < shot.width else cv2.INTER_CUBIC
        _save(cv2.resize(pixels, shot.working_size, interpolation=interpolation), self.working / working_name(index))
        if mask is not None:
            mask_path(self.images, shot.name).parent.mkdir(exist_ok=True)
            _save(mask, mask_path(self.images, shot.name))
        self.shots[index] = shot

    def pixels(self, index: int) -> np.ndarray:
        return _load(self.images / self.shots[index].name)

    def working_copy(self, index: int) -> np.ndarray:
        return _load(self.working / working_name(index))

    def mask(self, index: int, size: tuple[int, int] | None = None) -> np.ndarray | None:
        """Returns the shot's mask, at its own size or at that width and height."""
        path = mask_path(self.images, self.shots[index].name)
        if not path.exists():
            return None
        return _load(path) if size is None else resized_mask(_load(path), size)

    def remove_files(self, index: int) -> None:
        """Deletes the shot's image and mask."""
        (self.images / self.shots[index].name).unlink()
        mask_path(self.images, self.shots[index].name).unlink(missing_ok=True)


def resized_mask(mask: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """A pixel counts only if all that it covers does."""
    return cv2.resize(mask.astype(np.uint8) * 255, size, interpolation=cv2.INTER_AREA) == 255


def mask_path(images: Path, name: str) -> Path:
    return images.with_name("masks") / f"{name}.png"


def working_name(index: int) -> str:
    """The number in the name is the shot's image id in COLMAP, which counts from 1."""
    return f"{index + 1:06}.jpg"


def _save(pixels: np.ndarray, path: Path) -> None:
    options = {"compress_level": 1} if path.suffix.lower() == ".png" else _JPEG_OPTIONS
    Image.fromarray(np.ascontiguousarray(pixels)).save(path, None, **options)


def _load(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def _wraps_round(pixels: np.ndarray) -> bool:
    """An equirectangular picture is twice as wide as high, and its right edge continues into its left."""
    height, width, _ = pixels.shape
    if width != 2 * height:
        return False
    columns = pixels[:, [-2, -1, 0, 1]].astype(np.float32)
    before, seam, after = np.abs(np.diff(columns, axis=1)).mean(axis=(0, 2))
    has_detail = columns.std(axis=0).mean() > 4
    return bool(has_detail and seam <= _SEAM_CONTRAST * max(before, after, 1.0))
