"""The XML file that Metashape writes under File > Export > Export Cameras.

The camera models are those of the appendix "Camera models" in Agisoft's manual.
"""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from nht_nerfstudio.data.camera_models import make_intrinsics, unsupported_camera
from nht_nerfstudio.data.capture import Capture, Intrinsics, Photo
from nht_nerfstudio.data.exported import as_numbers, exported_files, read_xml, starts_with_text, without_terms
from nht_nerfstudio.data.photo_search import find_photos
from nht_nerfstudio.data.poses import OPENGL_FROM_OPENCV_AXES, checked_pose
from nht_nerfstudio.errors import InputError

_MODEL_FROM_TYPE = {"frame": "OPENCV", "fisheye": "OPENCV_FISHEYE", "equidistant_fisheye": "OPENCV_FISHEYE"}
_TERMS = ("f", "fx", "fy", "cx", "cy", "b1", "b2", "skew", "k1", "k2", "k3", "k4", "p1", "p2", "p3", "p4")


class _Component(NamedTuple):
    """Cameras that were aligned with each other. Two components share no coordinates."""

    file: Path
    chunk: Element
    id: str | None
    cameras: list[Element]


def read_metashape(path: Path) -> Capture | None:
    """Reads an XML file, or the folder that holds it. Of several files, chunks or components, the largest is read."""
    files = [file for file in exported_files(path, ".xml") if _is_export(file)]
    if not files:
        return None
    root = path if path.is_dir() else path.parent
    components = [component for file in files for component in _components(file)]
    if not components:
        raise InputError(f"{files[0]} has no aligned cameras. Run Align Photos, and export the cameras again.")
    component = max(components, key=lambda component: len(component.cameras))
    file = component.file

    notes = []
    if len(components) > 1:
        notes.append(
            f"{path} holds {len(components)} separate alignments. "
            f"Only the largest is read, with {len(component.cameras)} cameras in {file.name}."
        )
    if unusable := sum(not _is_usable(camera) for camera in component.chunk.iterfind("cameras//camera")):
        notes.append(f"{unusable} cameras in {file} are disabled or not aligned, and are left out.")

    names = _photo_names(component)
    found = find_photos(file, root, names, homes=("images", "."))
    world_from_component = _world_from_component(component)
    sensors = {sensor.get("id"): sensor for sensor in component.chunk.iterfind("sensors/sensor")}
    intrinsics: dict[str | None, Intrinsics] = {}
    photos = []
    for camera, name in zip(component.cameras, names, strict=True):
        if name not in found.paths:
            continue
        where = f"{file}, camera {name}"
        sensor_id = camera.get("sensor_id")
        if sensor_id not in sensors:
            raise InputError(f"{where} uses sensor {sensor_id}, which the file lacks. Export the cameras again.")
        if sensor_id not in intrinsics:
            intrinsics[sensor_id], dropped = _intrinsics(f"{file}, sensor {sensor_id}", sensors[sensor_id])
            notes += dropped
        matrix = as_numbers(where, "transform", camera.findtext("transform"), 16).reshape(4, 4)
        pose = checked_pose(where, world_from_component @ np.vstack([checked_pose(where, matrix), (0, 0, 0, 1)]))
        photos.append(Photo(found.paths[name], intrinsics[sensor_id], pose * (*OPENGL_FROM_OPENCV_AXES, 1)))
    photos.sort(key=lambda photo: photo.path.as_posix())
    return Capture("metashape", tuple(photos), notes=(*notes, *found.notes), root=root, source=file)


def _is_export(file: Path) -> bool:
    """A failed export may leave an empty file, which is known by its usual name alone."""
    return starts_with_text(file, "<document", "<chunk") or (file.name == "cameras.xml" and not file.stat().st_size)


def _components(file: Path) -> list[_Component]:
    components = []
    for chunk in read_xml(file).iter("chunk"):
        cameras_by_id = defaultdict(list)
        for camera in filter(_is_usable, chunk.iterfind("cameras//camera")):
            cameras_by_id[camera.get("component_id")].append(camera)
        components += [_Component(file, chunk, id, cameras) for id, cameras in cameras_by_id.items()]
    return components


def _is_usable(camera: Element) -> bool:
    is_enabled = camera.get("enabled", "true").lower() not in ("false", "0")
    return is_enabled and camera.find("transform") is not None


def _photo_names(component: _Component) -> list[str]:
    """A label is the photo's name, often without its extension. Where labels repeat, a group stands for a folder."""
    labels = [camera.get("label", "") for camera in component.cameras]
    if not all(label.strip() for label in labels):
        raise InputError(f"{component.file} has a camera with no label. Label each camera with its photo's name.")
    if max(Counter(labels).values()) == 1:
        return labels
    groups = {camera: group.get("label") for group in component.chunk.iter("group") for camera in group}
    return [
        f"{groups[camera]}/{label}" if groups.get(camera) else label
        for camera, label in zip(component.cameras, labels, strict=True)
    ]


def _world_from_component(component: _Component) -> np.ndarray:
    """Returns the [4, 4] similarity into the coordinates that Metashape exports points and meshes in."""
    own = (element for element in component.chunk.iterfind("components/component") if element.get("id") == component.id)
    transforms = (element.find("transform") for element in (*own, component.chunk))
    transform = next((element for element in transforms if element is not None), None)
    matrix = np.eye(4)
    if transform is None:
        return matrix
    where = f"{component.file}, the chunk's transform"
    rotation = as_numbers(where, "rotation", transform.findtext("rotation", "1 0 0 0 1 0 0 0 1"), 9)
    matrix[:3, :3] = as_numbers(where, "scale", transform.findtext("scale", "1"), 1) * rotation.reshape(3, 3)
    matrix[:3, 3] = as_numbers(where, "translation", transform.findtext("translation", "0 0 0"), 3)
    checked_pose(where, matrix)
    return matrix


def _intrinsics(where: str, sensor: Element) -> tuple[Intrinsics, list[str]]:
    """Returns a sensor's intrinsics, and a note on any terms that they cannot hold."""
    # A sensor may have the calibration that the alignment started from, too.
    calibrations = sorted(sensor.iterfind("calibration"), key=lambda element: element.get("class") != "adjusted")
    calibration = calibrations[0] if calibrations else Element("calibration")
    resolution = next((size for size in (*calibration.iter("resolution"), *sensor.iter("resolution"))), Element("none"))
    width, height = (as_numbers(where, side, resolution.get(side), 1).item() for side in ("width", "height"))
    kind = calibration.get("type") or sensor.get("type", "frame")
    if kind == "spherical":
        return make_intrinsics(where, "EQUIRECTANGULAR", width, height, {}), []
    if kind not in _MODEL_FROM_TYPE:
        raise unsupported_camera(where, kind, "Align the photos again as frame, fisheye or spherical cameras.")

    given = {term.tag: as_numbers(where, term.tag, term.text, 1).item() for term in calibration if term.tag in _TERMS}
    terms = defaultdict(float, given)
    if "f" in given:
        # The principal point is measured from the image's centre, and p1 and p2 are OpenCV's p2 and p1.
        values = {
            "fx": terms["f"] + terms["b1"],
            "fy": terms["f"],
            "cx": width / 2 + terms["cx"],
            "cy": height / 2 + terms["cy"],
            "p1": terms["p2"],
            "p2": terms["p1"],
        }
    elif "fx" in given:
        # Early versions of PhotoScan wrote OpenCV's terms.
        values = {"fy": terms["fx"]} | {
            name: given[name] for name in ("fx", "fy", "cx", "cy", "p1", "p2") if name in given
        }
    else:
        raise InputError(f"{where} has no calibration with a focal length. Run Align Photos, and export again.")
    values |= {name: terms[name] for name in ("k1", "k2", "k3", "k4")}
    intrinsics = make_intrinsics(where, _MODEL_FROM_TYPE[kind], width, height, values)

    # These are the terms' effects in the image's corner, in pixels.
    radius = math.hypot(width, height) / 2 / intrinsics.fy
    tangential = 3 * math.hypot(terms["p1"], terms["p2"]) * radius**2 * intrinsics.fy
    shifts = {
        "skew b2": (terms["b2"] + terms["skew"]) * height / 2 / intrinsics.fy,
        "p3 and p4": tangential * (terms["p3"] * radius**2 + terms["p4"] * radius**4),
    }
    return without_terms(where, intrinsics, shifts)
