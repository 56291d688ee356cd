"""Photos as shots: set upright, in a format that every trainer reads, and grouped by the camera that took them."""

import math
import shutil
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np

from nht_nerfstudio.console import progress, say, warn
from nht_nerfstudio.data.images import open_image, read_mask
from nht_nerfstudio.data.masks import Mask
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.exif import QUARTER_TURNS, Tags, upright
from nht_nerfstudio.media.formats import SUFFIXES
from nht_nerfstudio.media.photo_file import PhotoFile, open_photo
from nht_nerfstudio.sfm.shots import Shot, ShotList

# Anything with a shorter side is an icon or a thumbnail.
_MIN_SIDE = 64
_FULL_FRAME_DIAGONAL = math.hypot(36, 24)
_MILLIMETRES_FROM_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
# A focal length outside this range, as a multiple of the longer side, comes from a wrong tag.
_LIKELY_FOCALS = (0.25, 15.0)


def add_photos(paths: Sequence[Path], shots: ShotList, masks: Mapping[Path, Mask] = {}) -> None:
    """Adds the photos that can be read, and warns of each other one."""
    converted = 0
    for path, stem in progress(zip(paths, _flat_stems(paths), strict=True), len(paths), "Reading photos"):
        try:
            photo = open_photo(path)
            _add_photo(photo, stem, masks.get(path), shots)
            converted += not photo.colours.is_srgb or photo.format in ("RAW", "EXR", "RGBE")
        except InputError as error:
            warn(f"A photo is left out: {error}")
    if converted:
        say(f"RAW, HDR and other colour spaces are converted to sRGB, in {converted} of the photos.")


def _flat_stems(paths: Sequence[Path]) -> list[str]:
    """Many trainers want all images in one folder, so the subfolders in which the photos differ join their names."""
    if not paths:
        return []
    shared = 0
    while all(len(path.parts) > shared + 1 and path.parts[shared] == paths[0].parts[shared] for path in paths):
        shared += 1
    return ["_".join(path.with_suffix("").parts[shared:]) for path in paths]


def _add_photo(photo: PhotoFile, stem: str, mask: Mask | None, shots: ShotList) -> None:
    if min(photo.size) < _MIN_SIDE:
        raise InputError(f"{photo.path} has only {photo.size[0]}x{photo.size[1]} pixels.")
    pixels = upright(photo.pixels(), 1 if photo.format == "TIFF" else photo.orientation)
    height, width, channels = pixels.shape
    kept = None if mask is None else _upright_mask(mask, width, height, photo.orientation)

    if _is_ordinary(photo):
        name = shots.free_name(stem, photo.path.suffix)
        shutil.copyfile(photo.path, shots.images / name)
    else:
        needs_png = photo.format in ("PNG", "TIFF", "BMP", "PPM") or channels == 4
        name = shots.free_name(stem, ".png" if needs_png else ".jpg")
    focal = _stated_focal(photo.tags, width, height)
    shots.add(Shot(name, width, height, _camera_of(photo), focal, location=photo.tags.location), pixels, kept)


def _is_ordinary(photo: PhotoFile) -> bool:
    """Tells whether every trainer reads the file as we do."""
    if photo.format not in ("JPEG", "PNG") or photo.path.suffix.lower() not in SUFFIXES[photo.format]:
        return False
    with open_image(photo.path) as image:
        return image.mode in ("RGB", "RGBA") and photo.orientation == 1 and photo.colours.is_srgb


def _upright_mask(mask: Mask, width: int, height: int, orientation: int) -> np.ndarray:
    """A mask follows its photo's stored pixels, unless its shape shows that it was made of the upright photo."""
    mask_width, mask_height = open_photo(mask.path).size
    if orientation in QUARTER_TURNS:
        if (mask_width > mask_height) == (width > height):
            return read_mask(mask.path, width, height, mask.is_inverted)
        width, height = height, width
    return upright(read_mask(mask.path, width, height, mask.is_inverted), orientation)


def _camera_of(photo: PhotoFile) -> Hashable:
    """Photos share a camera if its tags agree. Without tags, those of one folder do."""
    names = ("Make", "Model", "LensModel", "FocalLength", "FocalLengthIn35mmFilm", "DigitalZoomRatio")
    values = tuple(map(photo.tags.text, names))
    return values if any(values) else photo.path.parent


def _stated_focal(tags: Tags, width: int, height: int) -> float | None:
    """Returns the focal length as a multiple of the longer side, if the EXIF tags give it."""
    longer_side = max(width, height)
    focal = tags.number("FocalLengthIn35mmFilm") / _FULL_FRAME_DIAGONAL * math.hypot(width, height) / longer_side
    if not focal:
        # The sensor's resolution is stated for the picture as it was shot, which may since have been shrunk.
        side_as_shot = max(tags.number("ExifImageWidth"), tags.number("ExifImageHeight")) or longer_side
        unit = _MILLIMETRES_FROM_UNIT.get(int(tags.number("FocalPlaneResolutionUnit")), 25.4)
        focal = tags.number("FocalLength") * tags.number("FocalPlaneXResolution") / unit / side_as_shot
    lowest, highest = _LIKELY_FOCALS
    return focal if lowest <= focal <= highest else None
