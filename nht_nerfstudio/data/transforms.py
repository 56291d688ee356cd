"""Captures described in JSON: nerfstudio's and instant-ngp's transforms.json, and the Blender layout."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nht_nerfstudio.data.capture import Capture, Intrinsics, Photo
from nht_nerfstudio.data.colmap import find_model, model_points
from nht_nerfstudio.data.files import IMAGE_SUFFIXES, Folder, read_text
from nht_nerfstudio.data.images import plain_size
from nht_nerfstudio.data.lenses import DISTORTION_TERMS, make_intrinsics, term_order
from nht_nerfstudio.data.ply import read_ply_points
from nht_nerfstudio.data.poses import checked_pose
from nht_nerfstudio.errors import InputError

_SPLITS = ("train", "val", "test")
# instant-ngp marks its lenses with flags.
_MODEL_FLAGS = {
    "is_fisheye": "OPENCV_FISHEYE",
    "latlong": "LATLONG",
    "equirectangular": "instant-ngp equirectangular",
    "orthographic": "instant-ngp orthographic",
}

Fields = dict[str, Any]


def read_transforms(file: Path) -> Capture:
    """The capture of one transforms.json."""
    fields, folder = _load(file), Folder(file.parent)
    photos = _photos(file, fields, folder)
    index = {photo.path: i for i, photo in enumerate(photos)}
    listed = {}
    for split in _SPLITS:
        key = f"{split}_filenames"
        if (names := fields.get(key)) is None:
            continue
        if not isinstance(names, list):
            raise InputError(f"{file}: {key} is not a list. Give a list of the frames' file_path values.")
        paths = [folder.locate(_name(str(file), key, name), IMAGE_SUFFIXES) for name in names]
        if strays := [path for path in paths if path not in index]:
            raise InputError(f"{file}: {key} lists {strays[0]}, which no frame has. Remove it, or add its frame.")
        listed[split] = tuple(sorted({index[path] for path in paths}))
    capture = Capture("transforms", tuple(photos), splits=_complete_splits(file, listed, len(photos)))
    return _with_points(capture, file, fields, folder)


def read_blender(root: Path) -> Capture:
    """The capture of transforms_train.json and its val and test companions."""
    folder, train_file = Folder(root), root / "transforms_train.json"
    files = {split: file for split in _SPLITS if (file := root / f"transforms_{split}.json").is_file()}
    fields = {split: _load(file) for split, file in files.items()}
    photos: list[Photo] = []
    listed = {}
    for split, file in files.items():
        if split == "train" or fields[split]["frames"]:
            start = len(photos)
            photos += _photos(file, fields[split], folder)
            listed[split] = tuple(range(start, len(photos)))
    splits = _complete_splits(train_file, listed, len(photos)) if len(listed) > 1 else {}
    return _with_points(Capture("blender", tuple(photos), splits=splits), train_file, fields["train"], folder)


def _load(file: Path) -> Fields:
    try:
        fields = json.loads(read_text(file))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{file}, line {error.lineno}: not valid JSON ({error.msg}). Correct it, or export the poses again."
        ) from None
    except RecursionError:
        fields = None
    if not isinstance(fields, dict) or not isinstance(fields.get("frames"), list):
        raise InputError(f'{file} has no list of "frames". Give a transforms.json as nerfstudio writes it.')
    return fields


def _photos(file: Path, shared: Fields, folder: Folder) -> list[Photo]:
    if not shared["frames"]:
        raise InputError(f"{file} has no frames. Estimate the poses again, from photos that overlap more.")
    original_from_saved = _original_from_saved(file, shared)
    photos = []
    for number, frame in enumerate(shared["frames"]):
        where = f"{file}, frame {number}"
        if not isinstance(frame, dict):
            raise InputError(f'{where} is not an object. Give each frame a "file_path" and a "transform_matrix".')
        name = _name(where, "file_path", frame.get("file_path"))
        where, path = f"{where} ({name})", folder.locate(name, IMAGE_SUFFIXES)
        pose = checked_pose(where, _matrix(where, "transform_matrix", frame.get("transform_matrix")))
        pose = checked_pose(where, original_from_saved @ np.vstack([pose, (0, 0, 0, 1)]))
        mask = folder.locate(_name(where, "mask_path", frame["mask_path"])) if frame.get("mask_path") else None
        intrinsics = _intrinsics(where, _given(shared), _given(frame), path)
        if intrinsics.projection == "ORTHOPHOTO":
            scale = float(np.linalg.norm(original_from_saved[:, 0]))
            intrinsics = replace(intrinsics, fx=intrinsics.fx / scale, fy=intrinsics.fy / scale)
        photos.append(Photo(path, intrinsics, pose, mask))
    return sorted(photos, key=lambda photo: photo.path.as_posix())


def _intrinsics(where: str, shared: Fields, frame: Fields, photo: Path) -> Intrinsics:
    """A frame's own values come before the file's."""
    fields = shared | frame
    flagged = (model for flag, model in _MODEL_FLAGS.items() if fields.get(flag) not in (None, False, "false"))
    model = str(fields.get("camera_model") or next(flagged, "FTHETA" if "ftheta_p0" in fields else "OPENCV"))
    model = model.strip().upper()
    if "w" in fields and "h" in fields:
        width, height = _number(where, "w", fields["w"]), _number(where, "h", fields["h"])
    else:
        width, height = plain_size(photo)
    if model == "LATLONG":  # Always the whole sphere, whatever focal length stands beside it.
        return make_intrinsics(where, "EQUIRECTANGULAR", width, height, {})
    values = {key: _number(where, key, fields[key]) for key in ("cx", "cy", *DISTORTION_TERMS) if key in fields}
    if "distortion_params" in fields:
        terms, listed = term_order(model), fields["distortion_params"]
        if not isinstance(listed, list) or len(listed) != len(terms):
            raise InputError(f"{where}: distortion_params does not suit {model}. List {', '.join(terms)}.")
        values |= {term: _number(where, term, value) for term, value in zip(terms, listed, strict=True)}
    own_x, own_y = _focal(where, frame, "x", width), _focal(where, frame, "y", height)
    shared_x, shared_y = _focal(where, shared, "x", width), _focal(where, shared, "y", height)
    fx = shared_x if own_x is None else own_x
    # A frame that replaces the file's x focal length replaces its y one too.
    fy = shared_y if own_y is None and None in (own_x, shared_x) else own_y
    if fx is None and "fl_y" not in fields:  # A vertical field of view may stand alone.
        fx = fy
    if fx is not None:
        values |= {"fx": fx, "fy": fx if fy is None else fy}
    elif model != "EQUIRECTANGULAR":
        raise InputError(f'{where} has no focal length in x. Add "fl_x" in pixels or "camera_angle_x" in radians.')
    return make_intrinsics(where, model, width, height, values)


def _focal(where: str, fields: Fields, axis: str, side: float) -> float | None:
    if (key := f"fl_{axis}") in fields:
        return _number(where, key, fields[key])
    for key, half_turn, unit in ((f"camera_angle_{axis}", math.pi, "radians"), (f"{axis}_fov", 180, "degrees")):
        if key in fields:
            angle = _number(where, key, fields[key])
            if not 1e-9 < angle < half_turn:
                raise InputError(f"{where}: {key} cannot be {angle:g}. Give the field of view in {unit}.")
            return side / 2 / math.tan(angle / half_turn * math.pi / 2)
    return None


def _original_from_saved(file: Path, fields: Fields) -> np.ndarray:
    """[3, 4]: undoes the applied_transform and applied_scale that a converter recorded."""
    applied, given = np.eye(4), _given(fields)
    if "applied_transform" in given:
        applied[:3] = _matrix(str(file), "applied_transform", given["applied_transform"])[:3]
    applied[:3] *= _number(str(file), "applied_scale", given.get("applied_scale", 1))
    checked_pose(f"{file}, applied_transform and applied_scale", applied)
    return np.linalg.inv(applied)[:3]


def _complete_splits(file: Path, listed: dict[str, tuple[int, ...]], count: int) -> dict[str, tuple[int, ...]]:
    """Val and test stand in for each other, and the photos that are in no list stand in for a missing side."""
    if not listed:
        return {}
    rest = tuple(sorted(set(range(count)).difference(*listed.values())))
    train = listed.get("train", rest)
    if not train:
        raise InputError(f"{file} leaves no photo to train on. List some in train_filenames.")
    val = listed.get("val") or listed.get("test") or rest or train
    return {"train": train, "val": val, "test": listed.get("test") or val}


def _with_points(capture: Capture, file: Path, fields: Fields, folder: Folder) -> Capture:
    if fields.get("ply_file_path"):
        points, colors = read_ply_points(folder.locate(_name(str(file), "ply_file_path", fields["ply_file_path"])))
        undo = _original_from_saved(file, fields)
        with np.errstate(all="ignore"):
            return replace(capture, points=points @ undo[:, :3].T + undo[:, 3], colors=colors)
    if (model := find_model(file.parent)) is None:
        return capture
    if found := model_points(model, list(capture.photos)):
        return replace(capture, points=found[0], colors=found[1])
    return replace(capture, notes=(f"{model} gives no seed points: it has none, or its poses are not {file.name}'s.",))


def _given(fields: Fields) -> Fields:
    return {key: value for key, value in fields.items() if value is not None}


def _name(where: str, key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f'{where}: "{key}" is missing or not a file name. Give a path from the JSON file\'s folder.')
    return value


def _number(where: str, key: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f'{where}: "{key}" is {value!r:.40}. Give a plain number, with a decimal point.') from None


def _matrix(where: str, key: str, value: Any) -> np.ndarray:
    try:
        matrix = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.shape not in ((3, 4), (4, 4)):
        raise InputError(f'{where}: "{key}" is missing or not a matrix. Give 3 or 4 rows of 4 numbers.')
    return matrix
