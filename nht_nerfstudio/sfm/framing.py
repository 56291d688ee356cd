"""Keeping only the scene of each shot: bars are cropped, still parts masked, and a dual fisheye is cut in two."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from nht_nerfstudio.console import progress, say
from nht_nerfstudio.sfm.cameras import camera_groups
from nht_nerfstudio.sfm.circles import Circle, find_circles
from nht_nerfstudio.sfm.shots import Box, Shot, ShotList, resized_mask
from nht_nerfstudio.sfm.still_parts import find_bars, find_still_parts

_SAMPLES = 24
# With fewer pictures, chance leaves too much of the scene in place.
_MIN_SAMPLES = 3
_MIN_SAMPLES_FOR_STILL_PARTS = 6
_THUMBNAIL_SIDE = 640
# The rim of a fisheye's circle is dark and blurred.
_USABLE_RADIUS = 0.97
# Most lenses that draw a whole circle see about this far from their axis.
_USUAL_RIM_ANGLE = math.radians(95)
# Cropping takes up to this share more than the bars.
_SPHERICAL_SLACK = 0.03


class _Part(NamedTuple):
    """What becomes one shot, in the pixels of the whole picture."""

    box: Box
    circle: Circle | None = None
    keep: np.ndarray | None = None
    """The mask of the box."""


def frame_shots(shots: ShotList) -> None:
    """Changes the shots and their files, and says how."""
    for indices in camera_groups(shots.shots):
        if len(indices) >= _MIN_SAMPLES:
            _frame_group(shots, indices)
    _pair_streams(shots.shots)


def _frame_group(shots: ShotList, indices: list[int]) -> None:
    first = shots.shots[indices[0]]
    what = first.moment.clip.name if first.moment else f"{first.name} and {len(indices) - 1} more photos"
    picks = np.unique(np.linspace(0, len(indices) - 1, _SAMPLES).round().astype(int))
    sample = [indices[pick] for pick in picks]
    scale = min(1.0, _THUMBNAIL_SIDE / max(first.width, first.height))
    size = max(1, round(first.width * scale)), max(1, round(first.height * scale))
    if min(size) < 32:
        return
    pictures = np.stack([_thumbnail(shots, index, size) for index in sample])
    masks = [shots.mask(index, size) for index in sample]
    seen = np.any([np.ones(size[::-1], bool) if mask is None else mask for mask in masks], axis=0)

    is_spherical = 2 * sum(shots.shots[index].lens == "spherical" for index in sample) > len(sample)
    parts = _fisheye_parts(pictures, first, what)
    if not parts and shots.pixels(sample[0]).shape[2] == 4:
        return  # Whoever cut the pictures out has said what the scene is.
    parts = parts or [_part_between_bars(pictures, first, is_spherical, what)]
    if len(sample) >= _MIN_SAMPLES_FOR_STILL_PARTS:
        parts = [_with_still_parts(part, pictures, seen, first, is_spherical, what) for part in parts]
    if parts[0].keep is None and parts[0].box == Box(0, 0, first.width, first.height):
        return
    for index in progress(indices, len(indices), "Cropping and masking"):
        _reframe(shots, index, parts)


def _thumbnail(shots: ShotList, index: int, size: tuple[int, int]) -> np.ndarray:
    grey = cv2.cvtColor(shots.working_copy(index), cv2.COLOR_RGB2GRAY)
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA).astype(np.float32)


def _fisheye_parts(pictures: np.ndarray, shot: Shot, what: str) -> list[_Part]:
    factor = shot.width / pictures.shape[2]
    parts = []
    for small in find_circles(pictures):
        x, y, radius = circle = Circle(*(factor * value for value in small))
        box = _clipped(shot, x - radius, y - radius, x + radius, y + radius)
        usable = Circle(x - box.left, y - box.top, _USABLE_RADIUS * radius)
        parts.append(_Part(box, circle, usable.covers(box.right - box.left, box.bottom - box.top)))
    if parts:
        lenses = "two fisheye lenses, each of which gives a view" if len(parts) == 2 else "a fisheye lens"
        say(f"The pictures of {what} are those of {lenses}.")
    return parts


def _part_between_bars(pictures: np.ndarray, shot: Shot, is_spherical: bool, what: str) -> _Part:
    factor = shot.width / pictures.shape[2]
    left, top, right, bottom = find_bars(pictures)
    box = _clipped(shot, factor * left, factor * top, factor * right, bottom * shot.height / pictures.shape[1])
    width, height = box.right - box.left, box.bottom - box.top
    if (width, height) == (shot.width, shot.height):
        return _Part(box)
    # A 360° picture must stay twice as wide as high. A bar within it is a cap over a pole, which hides the tripod.
    margin = (shot.height - shot.width // 2) // 2
    if is_spherical or (width == shot.width and 0 <= 1 - 2 * height / width < _SPHERICAL_SLACK and margin > 0):
        keep = np.zeros((shot.height, shot.width), dtype=bool)
        box.of(keep)[:] = True
        say(f"The bars above or below {what} are masked.")
        box = Box(0, margin, shot.width, margin + shot.width // 2)
        return _Part(box, keep=box.of(keep))
    say(f"The bars round {what} are cropped, which leaves {width}x{height} of {shot.width}x{shot.height}.")
    return _Part(box)


def _clipped(shot: Shot, *edges: float) -> Box:
    return Box(*np.rint(edges).astype(int).clip(0, (shot.width, shot.height) * 2).tolist())


def _with_still_parts(
    part: _Part, pictures: np.ndarray, seen: np.ndarray, shot: Shot, is_spherical: bool, what: str
) -> _Part:
    small = Box(*(round(edge * pictures.shape[2] / shot.width) for edge in part.box))
    seen = small.of(seen)
    if part.keep is not None:
        seen = seen & resized_mask(part.keep, (seen.shape[1], seen.shape[0]))
    is_wide = is_spherical or part.circle is not None
    still = find_still_parts(np.stack([small.of(picture) for picture in pictures]), seen, is_wide) & seen
    if not still.any():
        return part
    say(
        f"{still.mean():.1%} of {what} stands still in the frame, as a caption, a logo or the camera's carrier does, "
        "and is masked."
    )
    keep = resized_mask(~still, (part.box.right - part.box.left, part.box.bottom - part.box.top))
    return part._replace(keep=keep if part.keep is None else keep & part.keep)


def _reframe(shots: ShotList, index: int, parts: list[_Part]) -> None:
    """The first part takes the shot's place. A second comes after all shots, so that each lens makes a walk."""
    whole = shots.shots[index]
    pixels = shots.pixels(index)
    mask = shots.mask(index)
    if parts[0].box != Box(0, 0, whole.width, whole.height):
        shots.remove_files(index)
    for number, part in enumerate(parts):
        shot = _cropped(whole, part)
        masks = [part.keep, None if mask is None else part.box.of(mask)]
        keep = np.all(given, axis=0) if (given := [mask for mask in masks if mask is not None]) else None
        if number == 0:
            shots.put(index, shot, part.box.of(pixels), keep)
        else:
            # The views of one lens lie together among the names too.
            name = shots.free_name(f"lens2_{Path(whole.name).stem}", Path(whole.name).suffix)
            shots.add(replace(shot, name=name, camera=(whole.camera, 2), twin=whole.name), part.box.of(pixels), keep)


def _cropped(shot: Shot, part: _Part) -> Shot:
    box = part.box
    width, height = box.right - box.left, box.bottom - box.top
    if part.circle is None:
        focal = shot.focal if (width, height) == (shot.width, shot.height) else None
        return replace(shot, width=width, height=height, box=box, focal=focal)
    x, y, radius = part.circle
    centre = (x - box.left) / width, (y - box.top) / height
    focal = radius / _USUAL_RIM_ANGLE / max(width, height)
    return replace(shot, width=width, height=height, box=box, focal=focal, lens="fisheye", centre=centre)


def _pair_streams(shots: list[Shot]) -> None:
    """Two streams of fisheyes in one file are the lenses of a 360° camera."""
    fisheyes = {shot.moment: index for index, shot in enumerate(shots) if shot.moment and shot.lens == "fisheye"}
    firsts = {(moment.clip, moment.frame): shots[index].name for moment, index in fisheyes.items() if not moment.stream}
    for moment, index in fisheyes.items():
        if moment.stream == 1:
            shots[index] = replace(shots[index], twin=firsts.get((moment.clip, moment.frame)))
