"""Polycam's raw export, as described in github.com/PolyCam/polyform. Its poses are ARKit's, with OpenGL's axes."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from nht_nerfstudio.data.camera_models import make_intrinsics
from nht_nerfstudio.data.capture import Capture, Photo
from nht_nerfstudio.data.depth_points import with_depth_maps
from nht_nerfstudio.data.exported import exported_files
from nht_nerfstudio.data.images import open_image
from nht_nerfstudio.data.json_fields import Fields, as_number, load_object, without_nulls
from nht_nerfstudio.data.json_intrinsics import unstated_size
from nht_nerfstudio.data.photo_search import find_photos
from nht_nerfstudio.data.poses import checked_pose
from nht_nerfstudio.errors import InputError

# Undistortion leaves a black rim. These two values are the defaults of nerfstudio's converter, for 1,024 pixels.
_CORRECTED_MARGIN = 15 / 1024
_MIN_BLUR_SCORE = 25
_METRES_PER_DEPTH_UNIT = 1e-3


def read_polycam(path: Path) -> Capture | None:
    """Reads the export's folder, or the keyframes folder in it."""
    keyframes = path / "keyframes" if (path / "keyframes").is_dir() else path
    corrected = _camera_files(keyframes / "corrected_cameras")
    raw = _camera_files(keyframes / "cameras")
    if not corrected and not (raw and keyframes.resolve().name == "keyframes"):
        return None

    notes = []
    has_corrected_photos = any(keyframes.glob("corrected_images*/*"))
    is_corrected = bool(corrected) and (has_corrected_photos or not raw)
    if not is_corrected:
        notes.append(f"{keyframes} has no corrected photos and cameras, so ARKit's own poses are read. They may drift.")
    files = corrected if is_corrected else raw
    source = files[0].parent
    cameras = {file: without_nulls(load_object(file)) for file in files}

    blurred = [file for file, fields in cameras.items() if _is_blurred(file, fields)]
    if blurred and 2 * len(blurred) <= len(files):
        files = [file for file in files if file not in set(blurred)]
        notes.append(f"{len(blurred)} photos have a blur_score below {_MIN_BLUR_SCORE}, and are left out as blurred.")

    home = "corrected_images" if is_corrected else "images"
    found = find_photos(source, keyframes, [file.stem for file in files], homes=(home,))
    margin = _CORRECTED_MARGIN if is_corrected else 0.0
    photos = [_photo(file, cameras[file], found.paths[file.stem], margin) for file in files if file.stem in found.paths]
    if rim := photos[0].margin_pixels(photos[0].intrinsics.width, photos[0].intrinsics.height):
        notes.append(f"Each photo's outer {rim} pixels are left out, because Polycam's undistortion blackens them.")
    capture = Capture("polycam", tuple(photos), notes=(*notes, *found.notes), root=path, source=source)
    if (mesh := keyframes.parent / "raw.glb").is_file():
        capture = _with_mesh_points(capture, mesh)
    if not any(keyframes.glob("depth/*.png")):
        return capture
    return with_depth_maps(capture, keyframes / "depth", partial(_read_depth, keyframes))


def _camera_files(folder: Path) -> list[Path]:
    return exported_files(folder, ".json") if folder.is_dir() else []


def _is_blurred(file: Path, fields: Fields) -> bool:
    return as_number(str(file), "blur_score", fields.get("blur_score", _MIN_BLUR_SCORE)) < _MIN_BLUR_SCORE


def _photo(file: Path, fields: Fields, path: Path, margin: float) -> Photo:
    def number(key: str) -> float:
        if key not in fields:
            raise InputError(f'{file} has no "{key}". Export the raw data from Polycam again.')
        return as_number(str(file), key, fields[key])

    values = {key: number(key) for key in ("fx", "fy", "cx", "cy")}
    # Newer exports state the size with the uncorrected camera alone, or not at all.
    uncorrected = file.parent.parent / "cameras" / file.name
    if "width" not in fields and uncorrected.is_file():
        fields = {key: value for key, value in load_object(uncorrected).items() if key in ("width", "height")} | fields
    if "width" in fields and "height" in fields:
        width, height = number("width"), number("height")
    else:
        width, height = unstated_size(path, values["cx"], values["cy"])
    matrix = np.array([[number(f"t_{row}{column}") for column in range(4)] for row in range(3)])
    intrinsics = make_intrinsics(str(file), "PINHOLE", width, height, values)
    return Photo(path, intrinsics, checked_pose(str(file), matrix), margin=margin)


def _with_mesh_points(capture: Capture, file: Path) -> Capture:
    """The mesh is in coordinates of its own. mesh_info.json has the map into them, stored by columns."""
    import trimesh

    try:
        alignment = np.reshape(load_object(file.with_name("mesh_info.json"))["alignmentTransform"], (4, 4)).T
        meshes: Any = trimesh.load_scene(file).dump()
        points = trimesh.transform_points(np.concatenate([mesh.vertices for mesh in meshes]), np.linalg.inv(alignment))
        visuals = [mesh.visual.to_color() if mesh.visual.kind == "texture" else mesh.visual for mesh in meshes]
        colors = np.concatenate(
            [
                np.broadcast_to(visual.vertex_colors[..., :3], mesh.vertices.shape)
                for mesh, visual in zip(meshes, visuals, strict=True)
            ]
        )
    except Exception as error:  # trimesh checks little, so damage shows as any kind of error.
        return capture.with_note(f"{file} gives no seed points: it or its mesh_info.json is damaged ({error}).")
    return replace(capture, points=points, colors=colors).with_note(f"The seed points are the vertices of {file}.")


def _read_depth(keyframes: Path, photo: Photo) -> np.ndarray:
    """A depth whose confidence is low counts as unknown."""
    name = f"{photo.path.stem}.png"
    with open_image(keyframes / "depth" / name) as image:
        depth = np.array(image) * _METRES_PER_DEPTH_UNIT
    if (keyframes / "confidence" / name).is_file():
        with open_image(keyframes / "confidence" / name) as image:
            depth[np.array(image.convert("L").resize(depth.shape[::-1], Image.Resampling.NEAREST)) == 0] = 0
    return depth
