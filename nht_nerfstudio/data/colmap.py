"""Captures in COLMAP's layout."""

from pathlib import Path, PurePosixPath, PureWindowsPath

import numpy as np

from nht_nerfstudio.data.capture import Capture, Intrinsics, Photo
from nht_nerfstudio.data.colmap_files import CameraRecord, ImageRecord, read_cameras, read_images, read_points
from nht_nerfstudio.data.files import IMAGE_SUFFIXES, Folder
from nht_nerfstudio.data.lenses import COLMAP_MODELS, make_intrinsics, unsupported_camera
from nht_nerfstudio.data.poses import MAX_COORDINATE, carry_points, checked_pose
from nht_nerfstudio.errors import InputError

_MODEL_FOLDERS = ("sparse/0", "sparse", "colmap/sparse/0", "colmap/sparse", ".")
_PHOTO_FOLDERS = ("images", "images_2", "images_4", "images_8", ".")


def find_model(root: Path) -> Path | None:
    """The folder under a capture's root that holds COLMAP's files."""
    folders = (root / name for name in _MODEL_FOLDERS)
    return next((folder for folder in folders if _part(folder, "cameras") or _part(folder, "images")), None)


def read_colmap(root: Path, model: Path) -> Capture:
    """The capture of a model folder. Rig and frame files add nothing: the images file has every camera's pose."""
    cameras_file, images_file = _required_part(model, "cameras"), _required_part(model, "images")
    records = read_cameras(cameras_file)
    cameras = {camera.id: camera for camera in records}
    if len(cameras) < len(records):
        raise InputError(f"{cameras_file} gives two cameras the same id. Export the model again from COLMAP.")
    images = sorted(read_images(images_file), key=lambda image: image.name.replace("\\", "/"))
    if not images:
        raise InputError(f"{images_file} has no posed images. Run COLMAP again, on photos that overlap more.")
    folders = [Folder(root / name) for name in _PHOTO_FOLDERS]
    folder = next((f for f in folders if any(f.find(image.name) for image in images)), folders[0])
    masks = Folder(root / "masks")
    photos = []
    for image in images:
        if image.camera_id not in cameras:
            raise InputError(
                f"{images_file}: {image.name} uses camera {image.camera_id}, which {cameras_file.name} lacks. "
                "Take both files from the same model."
            )
        intrinsics = _intrinsics(cameras_file, cameras[image.camera_id])
        photos.append(Photo(folder.locate(image.name), intrinsics, _pose(images_file, image), _mask(masks, image.name)))
    notes = []
    if masks.root.is_dir() and any(masks.root.iterdir()):
        unmasked = sum(photo.mask_path is None for photo in photos)
        if unmasked == len(photos):
            raise InputError(
                f"No file in {masks.root} is named after a photo. "
                f"Name each mask like {images[0].name}.png, or rename the folder to train without masks."
            )
        if unmasked:
            notes.append(f"{unmasked} of {len(photos)} photos have no mask in {masks.root}, and are used whole.")
    if model.name == "0" and (model.parent / "1").is_dir():
        notes.append(f"{model.parent} holds several models. Only {model} is read, with {len(photos)} photos.")
    points_file = _part(model, "points3D")
    points, colors = read_points(points_file) if points_file else (None, None)
    if points is None or not len(points):
        notes.append(f"{model} gives no seed points: its points3D file is missing or empty.")
    return Capture("colmap", tuple(photos), points, colors, notes=tuple(notes))


def model_points(model: Path, photos: list[Photo]) -> tuple[np.ndarray, np.ndarray] | None:
    """A model's points and colours, moved into the coordinates of other poses of its photos, if these agree."""
    points_file, images_file = _part(model, "points3D"), _part(model, "images")
    if points_file is None or images_file is None or not (images := read_images(images_file)):
        return None
    points, colors = read_points(points_file)
    with np.errstate(all="ignore"):
        moved = carry_points(
            points,
            [PurePosixPath(image.name.replace("\\", "/")) for image in images],
            np.stack([_pose(images_file, image) for image in images]),
            [photo.path for photo in photos],
            np.stack([photo.camera_to_world for photo in photos]),
        )
    return None if moved is None else (moved, colors)


def _part(model: Path, stem: str) -> Path | None:
    names = (name + suffix for suffix in (".bin", ".txt") for name in (stem, stem.lower()))
    return next((model / name for name in names if (model / name).is_file()), None)


def _required_part(model: Path, stem: str) -> Path:
    if (path := _part(model, stem)) is None:
        raise InputError(f"{model} has neither {stem}.bin nor {stem}.txt. Copy the whole COLMAP model there.")
    return path


def _intrinsics(file: Path, camera: CameraRecord) -> Intrinsics:
    where = f"{file}, camera {camera.id}"
    if camera.model not in COLMAP_MODELS:
        raise unsupported_camera(where, camera.model)
    names = COLMAP_MODELS[camera.model].split()
    if len(names) != len(camera.parameters):
        raise InputError(
            f"{where}: {camera.model} has {len(names)} parameters, not {len(camera.parameters)}. "
            f"Give {', '.join(names)}."
        )
    values = dict(zip(names, camera.parameters, strict=True))
    return make_intrinsics(where, camera.model, camera.width, camera.height, values)


def _pose(file: Path, image: ImageRecord) -> np.ndarray:
    """From world-to-camera with OpenCV's axes to camera-to-world with OpenGL's."""
    where, values = f"{file}, {image.name}", np.array(image.world_to_camera)
    if not (np.abs(values) < MAX_COORDINATE).all() or abs(np.linalg.norm(values[:4]) - 1) > 0.01:
        raise InputError(
            f"{where}: the pose has NaN or absurd values, or its quaternion is not of unit length. "
            "Remove the photo from the model, or run COLMAP again."
        )
    w, x, y, z = values[:4] / np.linalg.norm(values[:4])
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    world_from_camera = (np.eye(3) + 2 * w * cross + 2 * cross @ cross).T
    return checked_pose(where, np.column_stack([world_from_camera * (1, -1, -1), -world_from_camera @ values[4:]]))


def _mask(masks: Folder, name: str) -> Path | None:
    """The mask of a.jpg is a.jpg.png, a.jpg or a.png, or the like in another format."""
    if not masks.root.is_dir():
        return None
    if (path := PureWindowsPath(name)).anchor or ".." in path.parts:  # Such a name leads out of the masks folder.
        name = path.name
    return masks.find(name, IMAGE_SUFFIXES) or masks.find(name.rpartition(".")[0] or name, IMAGE_SUFFIXES)
