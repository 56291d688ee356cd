"""Finding out which layout a capture has, and reading it."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from nht_nerfstudio.data.capture import Capture
from nht_nerfstudio.data.colmap import find_model, read_colmap
from nht_nerfstudio.data.files import IMAGE_SUFFIXES, reading
from nht_nerfstudio.data.poses import MAX_COORDINATE
from nht_nerfstudio.data.transforms import read_blender, read_transforms
from nht_nerfstudio.errors import InputError

_EXPECTED = "a folder with transforms.json, transforms_train.json, or a COLMAP model in sparse/0 beside images"


def read_capture(path: Path | str) -> Capture:
    """The capture in a folder or JSON file. Photos are opened only where the capture states no size."""
    path = Path(path).expanduser()
    with reading(path):
        capture = _read_layout(path)
    for indices in capture.splits.values() or [range(len(capture.photos))]:
        photo, count = Counter(capture.photos[index].path for index in indices).most_common(1)[0]
        if count > 1:
            raise InputError(f"{path} gives {count} poses for {photo}. Keep one of them.")
    return _with_usable_points(capture)


def _read_layout(path: Path) -> Capture:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give --data {_EXPECTED}.")
    if not path.is_dir():
        if path.suffix.lower() != ".json":
            raise InputError(f"{path} is neither a folder nor a JSON file. Give --data {_EXPECTED}.")
        return read_blender(path.parent) if path.name == "transforms_train.json" else read_transforms(path)
    if (path / "transforms.json").is_file():
        return read_transforms(path / "transforms.json")
    if (path / "transforms_train.json").is_file():
        return read_blender(path)
    if model := find_model(path):
        return read_colmap(path, model)
    if any(entry.suffix.lower() in IMAGE_SUFFIXES for pattern in ("*", "images/*") for entry in path.glob(pattern)):
        raise InputError(
            f"{path} has photos but no camera poses. Estimate them with COLMAP or `ns-process-data images`, "
            f"then give --data {_EXPECTED}."
        )
    raise InputError(f"{path} {'holds no capture' if any(path.iterdir()) else 'is empty'}. Give --data {_EXPECTED}.")


def _with_usable_points(capture: Capture) -> Capture:
    if capture.points is None or capture.colors is None:
        return capture
    usable, notes = (np.abs(capture.points) < MAX_COORDINATE).all(axis=1), capture.notes
    if not usable.all():
        notes += (f"{np.sum(~usable)} seed points have NaN, infinite or absurd coordinates, and are left out.",)
    if not usable.any():
        return replace(capture, points=None, colors=None, notes=notes)
    return replace(capture, points=capture.points[usable], colors=capture.colors[usable], notes=notes)
