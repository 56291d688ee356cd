"""Photos as shots: set upright, in a format that every trainer reads, and grouped by the camera that took them."""

import math
import shutil
import subprocess
import sys
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pi_heif
from PIL import ExifTags, Image, ImageOps

from nht_nerfstudio.console import progress, warn
from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.images import decode_8_bits, open_image, read_mask
from nht_nerfstudio.data.masks import Mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.shots import ShotList

# Anything with a shorter side is an icon or a thumbnail.
_MIN_SIDE = 64
_QUARTER_TURNS = (5, 6, 7, 8)
_FULL_FRAME_DIAGONAL = math.hypot(36, 24)
_MILLIMETRES_FROM_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
# A focal length outside this range, as a multiple of the longer side, comes from a wrong tag.
_LIKELY_FOCALS = (0.25, 15.0)


def add_photos(paths: Sequence[Path], shots: ShotList, masks: Mapping[Path, Mask] = {}) -> None:
    """Adds the photos that can be read, and warns of each other one."""
    pi_heif.register_heif_opener()
    for path, stem in progress(zip(paths, _flat_stems(paths), strict=True), len(paths), "Reading photos"):
        try:
            _add_photo(path, stem, masks.get(path), shots)
        except InputError as error:
            warn(f"A photo is left out: {error}")


def _flat_stems(paths: Sequence[Path]) -> list[str]:
    """Many trainers want all images in one folder, so the subfolders in which the photos differ join their names."""
    if not paths:
        return []
    shared = 0
    while all(len(path.parts) > shared + 1 and path.parts[shared] == paths[0].parts[shared] for path in paths):
        shared += 1
    return ["_".join(path.with_suffix("").parts[shared:]) for path in paths]


def _add_photo(path: Path, stem: str, mask: Mask | None, shots: ShotList) -> None:
    if _crashes_heif_reader(path):
        raise InputError(f"{path} has a damaged header. Copy it again.")
    with open_image(path) as image:
        if min(image.size) < _MIN_SIDE:
            raise InputError(f"{path} has only {image.width}x{image.height} pixels.")
        exif = image.getexif()
        tags = {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
        orientation = tags.get(ExifTags.Base.Orientation, 1)
        # Many cameras add a preview to their JPEG files, which Pillow then calls MPO.
        file_format = "JPEG" if image.format == "MPO" else image.format
        is_ordinary = file_format in ("JPEG", "PNG") and image.mode in ("RGB", "RGBA") and orientation == 1
        is_lossless = file_format in ("PNG", "TIFF", "BMP")
        pixels = decode_8_bits(ImageOps.exif_transpose(image))
    kept = None if mask is None else _upright_mask(mask, pixels, orientation)

    needs_png = is_lossless or pixels.shape[2] == 4
    suffix = ".png" if needs_png else ".jpg"
    if is_ordinary and Image.registered_extensions().get(path.suffix.lower()) == file_format:
        name = shots.free_name(stem, path.suffix)
        shutil.copyfile(path, shots.images / name)
    else:
        name = shots.free_name(stem, suffix)
    focal = _stated_focal(tags, pixels)
    shots.add(name, pixels, _camera_of(path, tags), focal, kept)


def _crashes_heif_reader(path: Path) -> bool:
    """pi_heif ends the process at some damaged headers, so another process tries each HEIC file first."""
    with reading(path), path.open("rb") as file:
        if not pi_heif.is_supported(file):
            return False
    trial = [sys.executable, "-c", "import pi_heif, sys; pi_heif.open_heif(sys.argv[1])", str(path)]
    return subprocess.run(trial, capture_output=True).returncode not in (0, 1)  # 1 is an ordinary exception.


def _upright_mask(mask: Mask, pixels: np.ndarray, orientation: int) -> np.ndarray:
    """A mask follows its photo's stored pixels, unless its shape shows that it was made of the upright photo."""
    height, width = pixels.shape[:2]
    with open_image(mask.path) as image:
        mask_width, mask_height = image.size
    if orientation in _QUARTER_TURNS:
        if (mask_width > mask_height) == (width > height):
            return read_mask(mask.path, width, height, mask.is_inverted)
        width, height = height, width
    stored = Image.fromarray(read_mask(mask.path, width, height, mask.is_inverted))
    stored.getexif()[ExifTags.Base.Orientation] = orientation
    return np.asarray(ImageOps.exif_transpose(stored))


def _camera_of(path: Path, tags: dict[int, Any]) -> Hashable:
    """Photos share a camera if its tags agree. Without tags, those of one folder do."""
    names = ("Make", "Model", "LensModel", "FocalLength", "FocalLengthIn35mmFilm", "DigitalZoomRatio")
    values = tuple(str(tags.get(ExifTags.Base[name], "")) for name in names)
    return values if any(values) else path.parent


def _stated_focal(tags: dict[int, Any], pixels: np.ndarray) -> float | None:
    """Returns the focal length as a multiple of the longer side, if the EXIF tags give it."""
    height, width = pixels.shape[:2]
    longer_side = max(width, height)
    full_frame_millimetres = _number(tags, "FocalLengthIn35mmFilm")
    focal = full_frame_millimetres / _FULL_FRAME_DIAGONAL * math.hypot(width, height) / longer_side
    if not focal:
        # The sensor's resolution is stated for the picture as it was shot, which may since have been shrunk.
        side_as_shot = max(_number(tags, "ExifImageWidth"), _number(tags, "ExifImageHeight")) or longer_side
        unit = _MILLIMETRES_FROM_UNIT.get(int(_number(tags, "FocalPlaneResolutionUnit")), 25.4)
        focal = _number(tags, "FocalLength") * _number(tags, "FocalPlaneXResolution") / unit / side_as_shot
    lowest, highest = _LIKELY_FOCALS
    return focal if lowest <= focal <= highest else None


def _number(tags: dict[int, Any], name: str) -> float:
    """Returns 0 for a tag that is missing or malformed."""
    try:
        value = float(tags.get(ExifTags.Base[name], 0))
    except (TypeError, ValueError, ZeroDivisionError):
        return 0.0
    return value if math.isfinite(value) else 0.0
