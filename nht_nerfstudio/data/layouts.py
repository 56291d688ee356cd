"""The table of capture layouts, and the checks that hold for all of them.

To add a layout, write a module with its reader and give it an entry in `LAYOUTS` or `EXPORT_READERS`.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nht_nerfstudio.data.agreement import with_agreeing_geometry
from nht_nerfstudio.data.blender import read_blender
from nht_nerfstudio.data.capture import CAPTURE_RULES, Capture
from nht_nerfstudio.data.colmap import read_colmap, read_model
from nht_nerfstudio.data.colmap_models import by_size, find_models, first_model
from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.masks import with_masks
from nht_nerfstudio.data.metashape import read_metashape
from nht_nerfstudio.data.polycam import read_polycam
from nht_nerfstudio.data.poses import MAX_COORDINATE
from nht_nerfstudio.data.realityscan import read_realityscan_sidecars, read_realityscan_table
from nht_nerfstudio.data.record3d import read_record3d
from nht_nerfstudio.data.seed_files import with_model_points, with_ply_points
from nht_nerfstudio.data.transforms import read_transforms
from nht_nerfstudio.errors import InputError, refuse_newer
from nht_nerfstudio.media.formats import is_photo


class NoPosesError(InputError):
    """No layout recognises the path. It may still hold photos or videos, whose poses can be found."""


class Layout(NamedTuple):
    """One way in which a capture can be stored."""

    read: Callable[[Path], Capture | None]
    """The reader takes the folder or file that the user named. It returns None if that is not in its layout."""
    contents: str
    """Error messages use these words for what a folder in this layout holds."""


# The first layout that recognises a path reads it.
LAYOUTS = (
    Layout(read_transforms, "transforms.json"),
    Layout(read_blender, "transforms_train.json"),
    Layout(read_colmap, "a COLMAP model in sparse/0 beside images"),
)
# These programs' exports are tried next. Messages name the programs, not their files.
EXPORT_READERS = (read_metashape, read_realityscan_table, read_polycam, read_record3d, read_realityscan_sidecars)
_EXPORTS = "an export of Metashape, RealityScan, Polycam or Record3D"


def read_capture(path: Path | str, rules: int = CAPTURE_RULES) -> Capture:
    """Reads the capture in a folder or pose file. Its notes have one line for each guess that was made.

    `rules` is the version of the rules by which a run first read its capture. See `CAPTURE_RULES`.
    """
    path = Path(path).expanduser()
    refuse_newer(f"The run's reading of {path}", rules, CAPTURE_RULES)
    with reading(path):
        capture = _read_any_layout(path) if rules > 1 else _read_by_first_rules(path)
        _check_one_pose_per_photo(path, capture)
        if rules > 1:
            capture = with_masks(_with_found_points(capture))
    if rules < 3:
        capture = replace(capture, photos=tuple(replace(photo, follows_colours=False) for photo in capture.photos))
    capture = _with_usable_points(capture)
    return with_agreeing_geometry(capture) if rules > 1 else capture


def has_layout(path: Path) -> bool:
    """Tells whether a path is a capture with poses, even a broken one."""
    try:
        with reading(path):
            _read_any_layout(path)
    except InputError as error:
        return not isinstance(error, NoPosesError)
    return True


def _read_by_first_rules(path: Path) -> Capture:
    """Under rules 1, the first model is read, and a JSON file gets no points but a model's and no masks but its own."""
    capture = read_transforms(path) or read_blender(path)
    model = first_model(path if capture is None else capture.root)
    if capture is None:
        return with_masks(read_model(path, model) if model else _read_any_layout(path))
    return with_model_points(capture, [model]) if model and capture.points is None else capture


def _with_found_points(capture: Capture) -> Capture:
    if capture.points is None and capture.layout != "colmap" and (folders := find_models(capture.root)):
        capture = with_model_points(capture, [model.folder for model in by_size(capture.root, folders)])
    return with_ply_points(capture) if capture.points is None else capture


def _read_any_layout(path: Path) -> Capture:
    *others, last = (layout.contents for layout in LAYOUTS)
    expected = (
        f"a folder with {', '.join(others)}, or {last}; or {_EXPORTS}. ns-train also takes a video, photos or a zip"
    )
    if not path.exists():
        raise InputError(f"{path} does not exist. Give --data {expected}.")
    for read in (*(layout.read for layout in LAYOUTS), *EXPORT_READERS):
        if (capture := read(path)) is not None:
            return capture

    if not path.is_dir():
        raise NoPosesError(f"{path} is neither a folder nor a JSON file. Give --data {expected}.")
    if _has_photos(path):
        raise NoPosesError(
            f"{path} has photos but no camera poses. Find them with `nht poses`, and give the folder that it writes."
        )
    if any(path.iterdir()):
        raise NoPosesError(f"{path} holds no capture. Give --data {expected}.")
    raise NoPosesError(f"{path} is empty. Give --data {expected}.")


def _has_photos(folder: Path) -> bool:
    entries = (entry for pattern in ("*", "images/*") for entry in folder.glob(pattern))
    return any(map(is_photo, entries))


def _check_one_pose_per_photo(path: Path, capture: Capture) -> None:
    """A photo may be in several splits, but only once in each."""
    groups = capture.splits.values() if capture.splits else [range(len(capture.photos))]
    for indices in groups:
        pose_counts = Counter(capture.photos[index].path for index in indices)
        [(photo, count)] = pose_counts.most_common(1)
        if count > 1:
            raise InputError(f"{path} gives {count} poses for {photo}. Keep one of them.")


def _with_usable_points(capture: Capture) -> Capture:
    if capture.points is None or capture.colors is None:
        return capture
    usable = (np.abs(capture.points) < MAX_COORDINATE).all(axis=1)
    notes = capture.notes
    if not usable.all():
        notes += (f"{np.sum(~usable)} seed points have NaN, infinite or absurd coordinates, and are left out.",)
    if not usable.any():
        return replace(capture, points=None, colors=None, notes=notes)
    return replace(capture, points=capture.points[usable], colors=capture.colors[usable], notes=notes)
