"""The cameras of RealityScan, formerly RealityCapture: a CSV table, or an XMP file beside each photo.

The conventions are those of its makers' article "RealityCapture XMP Camera Math".
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from nht_nerfstudio.data.camera_models import make_intrinsics, unsupported_camera
from nht_nerfstudio.data.capture import Capture, Photo
from nht_nerfstudio.data.exported import as_numbers, exported_files, read_xml, starts_with_text, without_terms
from nht_nerfstudio.data.files import files_below, read_text
from nht_nerfstudio.data.images import stored_size
from nht_nerfstudio.data.photo_search import find_photos, some_of
from nht_nerfstudio.data.poses import OPENGL_FROM_OPENCV_AXES, checked_pose
from nht_nerfstudio.errors import InputError

_FILM_WIDTH_MM = 36
_POSE_COLUMNS = ("x", "y", "alt", "heading", "pitch", "roll")
# The tangential terms t1 and t2 are OpenCV's p2 and p1.
_DISTORTION_COLUMNS = {"k1": "k1", "k2": "k2", "k3": "k3", "k4": "k4", "t1": "p2", "t2": "p1"}
# Versions differ in the names of their columns.
_COLUMN_FROM_ALIAS = {"z": "alt", "yaw": "heading", "f_35mm": "f", "px_norm": "px", "py_norm": "py"}
_MAX_TITLE_LINES = 20
_WGS84_RADIUS = 6378137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999e-3


class _Camera(NamedTuple):
    """One photo's camera. Its intrinsics are shares of the photo's longer side, so they fit a shrunk copy too."""

    where: str
    name: str
    camera_to_world: np.ndarray
    focal_length_35mm: float
    principal_point: tuple[float, float]
    """The offset is measured from the image's centre."""
    distortion: dict[str, float]
    aspect_ratio: float = 1.0
    skew: float = 0.0


def read_realityscan_table(path: Path) -> Capture | None:
    """Reads a table of "Internal/External camera parameters", or the folder that holds it."""
    files = [file for file in exported_files(path, ".csv") if starts_with_text(file, "name", "pitch", "roll")]
    tables = {file: cameras for file in files if (cameras := _read_table(file)) is not None}
    if not tables:
        return None
    file = max(tables, key=lambda file: len(tables[file]))
    cameras = tables[file]
    if not cameras:
        raise InputError(f"{file} has no cameras. Align the photos, and export the registration again.")

    notes = []
    if len(tables) > 1:
        notes.append(f"{path} holds {len(tables)} tables of cameras. Only the largest is read, {file.name}.")
    if _are_in_degrees(cameras):
        cameras = _in_metres(cameras)
        notes.append(f"{file}: x and y look like longitude and latitude, and are turned into metres east and north.")
    if all({name for name, value in camera.distortion.items() if value} == {"k1"} for camera in cameras):
        notes.append(f"{file}: k1 is read as Brown's. If the distortion model was Division, align again with Brown3.")
    root = path if path.is_dir() else path.parent
    return _capture(root, file, cameras, homes=("images", "."), notes=notes)


def read_realityscan_sidecars(path: Path) -> Capture | None:
    """Reads a folder with an XMP file for each photo. Other programs' XMP files have no pose, and are ignored."""
    if not path.is_dir():
        return None
    files = [file for file in files_below(path, depth=2) if file.suffix.lower() == ".xmp"]
    posed = [file for file in files if starts_with_text(file, "xcr:rotation", "xcr:position")]
    if not posed:
        return None
    notes = []
    if unposed := sorted(set(files) - set(posed)):
        notes.append(f"{len(unposed)} XMP files have no pose, so their photos are left out: {some_of(unposed)}.")
    return _capture(path, path, [_read_sidecar(path, file) for file in posed], homes=(".",), notes=notes)


def _capture(root: Path, source: Path, cameras: list[_Camera], homes: tuple[str, ...], notes: list[str]) -> Capture:
    found = find_photos(source, root, [camera.name for camera in cameras], homes)
    photos = []
    dropped: list[str] = []
    for camera in cameras:
        if camera.name not in found.paths:
            continue
        path = found.paths[camera.name]
        width, height = stored_size(path)
        side = max(width, height)
        focal_length = side * camera.focal_length_35mm / _FILM_WIDTH_MM
        values = {
            "fx": focal_length,
            "fy": focal_length * camera.aspect_ratio,
            "cx": width / 2 + side * camera.principal_point[0],
            "cy": height / 2 + side * camera.principal_point[1],
        }
        intrinsics = make_intrinsics(camera.where, "OPENCV", width, height, values | camera.distortion)
        skew_shift = side * camera.skew * height / 2 / intrinsics.fy
        intrinsics, left_out = without_terms(camera.where, intrinsics, {"skew": skew_shift})
        dropped += left_out
        photos.append(Photo(path, intrinsics, camera.camera_to_world))
    photos.sort(key=lambda photo: photo.path.as_posix())
    return Capture("realityscan", tuple(photos), notes=(*notes, *dropped[:1], *found.notes), root=root, source=source)


def _read_table(file: Path) -> list[_Camera] | None:
    """Returns None for a table of something else. A spreadsheet may have saved it, with semicolons or a title."""
    lines = read_text(file).split("\n")
    for header_index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        delimiter = max(",;\t|", key=line.count)
        columns = [_column_name(cell) for cell in line.split(delimiter)]
        if {"name", *_POSE_COLUMNS, "f"} <= set(columns):
            return _read_rows(file, lines, header_index + 1, columns, delimiter)
    return None


def _column_name(cell: str) -> str:
    name = cell.strip(" \t\"'#\xa0").lower()
    return _COLUMN_FROM_ALIAS.get(name, name)


def _read_rows(file: Path, lines: list[str], first: int, columns: list[str], delimiter: str) -> list[_Camera]:
    cameras = []
    for number, line in enumerate(lines[first:], start=first + 1):
        where = f"{file}, line {number}"
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error as error:
            raise InputError(f"{where} cannot be read ({error}). Export the cameras again.") from None
        is_comment = line.startswith("#") and len(cells) < len(columns)
        if not any(cells) or is_comment or [_column_name(cell) for cell in cells] == columns:
            continue
        if any(cells[len(columns) :]) or any(columns[len(cells) :]):
            raise InputError(f"{where} has {len(cells)} values for {len(columns)} columns. Export the cameras again.")
        row = dict(zip(columns, cells, strict=False))
        if not row["name"]:
            raise InputError(f"{where} has no name. Give the photo's file name.")
        numeric = [column for column in (*_POSE_COLUMNS, "f", "px", "py", *_DISTORTION_COLUMNS) if column in row]
        values = {column: _cell_number(where, column, row[column], delimiter) for column in numeric}
        cameras.append(_table_camera(where, row["name"], values))
    return cameras


def _cell_number(where: str, column: str, cell: str, delimiter: str) -> float:
    if delimiter != "," and re.fullmatch(r"[^.,]*,[^.,]*", cell):
        cell = cell.replace(",", ".")
    return as_numbers(where, column, cell, 1).item()


def _table_camera(where: str, name: str, values: dict[str, float]) -> _Camera:
    x, y, altitude, heading, pitch, roll = (values[column] for column in _POSE_COLUMNS)
    if not np.isfinite([heading, pitch, roll]).all():
        raise InputError(f"{where}: an angle is NaN or infinite. Remove the line, or align the photo again.")
    # With all angles at 0, a camera looks straight down with north at its top. The heading turns clockwise from there.
    rotation = Rotation.from_euler("ZXY", (-heading, pitch, roll), degrees=True).as_matrix()
    return _Camera(
        where,
        name,
        checked_pose(where, np.column_stack([rotation, (x, y, altitude)])),
        focal_length_35mm=values["f"],
        principal_point=(values.get("px", 0.0), values.get("py", 0.0)),
        distortion={term: values.get(column, 0.0) for column, term in _DISTORTION_COLUMNS.items()},
    )


def _are_in_degrees(cameras: list[_Camera]) -> bool:
    """A table in a geographic system has positions that all but coincide in x and y, away from the origin."""
    positions = np.stack([camera.camera_to_world[:, 3] for camera in cameras])
    longitude, latitude, _ = np.abs(positions).max(axis=0)
    *across, height = np.ptp(positions, axis=0)
    extent = max(across)
    is_on_earth = longitude <= 180 and latitude <= 90
    return is_on_earth and 0 < extent < 0.1 and height > 20 * extent and max(longitude, latitude) > 1000 * extent


def _in_metres(cameras: list[_Camera]) -> list[_Camera]:
    """Maps the positions onto the plane that touches the earth at their mean, with its two radii of curvature."""
    longitude, latitude, _ = np.mean([camera.camera_to_world[:, 3] for camera in cameras], axis=0)
    flattening = 1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(np.radians(latitude)) ** 2
    east_radius = _WGS84_RADIUS / np.sqrt(flattening) * np.cos(np.radians(latitude))
    north_radius = _WGS84_RADIUS * (1 - _WGS84_ECCENTRICITY_SQUARED) / flattening**1.5
    converted = []
    for camera in cameras:
        pose = camera.camera_to_world.copy()
        pose[:2, 3] = np.radians(pose[:2, 3] - (longitude, latitude)) * (east_radius, north_radius)
        converted.append(camera._replace(camera_to_world=pose))
    return converted


def _read_sidecar(root: Path, file: Path) -> _Camera:
    """Any value may be an attribute or an element."""
    texts: dict[str, str | None] = {}
    for element in read_xml(file).iter():
        for key, text in (*element.attrib.items(), (element.tag, element.text)):
            namespace, _, name = key.rpartition("}")
            if "/xcr/" in namespace:
                texts[name] = text
    where = str(file)

    def numbers(name: str, count: int = 1, default: str | None = None) -> np.ndarray:
        return as_numbers(where, f"xcr:{name}", texts.get(name, default), count)

    coefficients = numbers("DistortionCoeficients", 6, "0 0 0 0 0 0")  # The format spells it so.
    model = (texts.get("DistortionModel") or "brown3").strip()
    if coefficients.any() and not model.lower().startswith("brown"):
        raise unsupported_camera(where, model, "Align the photos again with the distortion model Brown3.")
    # The rotation is world-to-camera with OpenCV's axes, and the position is the camera's centre.
    rotation = numbers("Rotation", 9).reshape(3, 3).T * OPENGL_FROM_OPENCV_AXES
    return _Camera(
        where,
        file.relative_to(root).with_suffix("").as_posix(),
        checked_pose(where, np.column_stack([rotation, numbers("Position", 3)])),
        focal_length_35mm=numbers("FocalLength35mm").item(),
        principal_point=(numbers("PrincipalPointU", 1, "0").item(), numbers("PrincipalPointV", 1, "0").item()),
        distortion=dict(zip(_DISTORTION_COLUMNS.values(), coefficients.tolist(), strict=True)),
        aspect_ratio=numbers("AspectRatio", 1, "1").item(),
        skew=numbers("Skew", 1, "0").item(),
    )
