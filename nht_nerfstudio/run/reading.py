"""Reading a capture for a run: its cameras and seed points, in the scene's normalised coordinates.

Every ns-* command imports this module, so the readers are imported only when a capture is read.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.console import say
from nht_nerfstudio.data.capture import Capture, Intrinsics
from nht_nerfstudio.data.images import fitted_size
from nht_nerfstudio.data.units import scene_frame
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.cameras import Cameras, CameraType
from nht_nerfstudio.run.photo_files import PhotoFiles
from nht_nerfstudio.run.settings import DataSettings
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.example import Colour


class PlacedCapture(NamedTuple):
    """A capture in the scene's coordinates. No photo has been decoded yet."""

    folder: Path
    training: PhotoFiles
    scored: PhotoFiles
    """The held-out photos, or the training photos if none is held out."""
    points: Points
    """The seed points. There may be none."""
    to_capture: Tensor
    """[4, 4] float64, from the scene's coordinates to the capture's own."""
    alpha_colour: Colour
    """Photos with alpha are scored over this colour."""


def open_capture(path: Path, settings: DataSettings) -> PlacedCapture:
    """Reads a capture in any supported layout. Its test split is the one that is scored, as it is by ns-eval."""
    reading = Reading(path, settings)
    return reading.placed(reading.split("train"), reading.split("test"))


class Reading:
    """A capture that has been read and checked once. It serves any of its photos in the scene's coordinates."""

    def __init__(self, path: Path, settings: DataSettings) -> None:
        check_data_settings(settings)
        self._path = path
        self._settings = settings
        self.capture = _read_at_size(path, settings)
        self.normalisation = Normalisation.of(self.capture, level=settings.capture_rules >= 3)

    @property
    def alpha_colour(self) -> Colour:
        return (1.0, 1.0, 1.0) if self.capture.layout == "blender" else (0.0, 0.0, 0.0)

    def split(self, name: str) -> Sequence[int]:
        return self.capture.split(name, self._settings.eval_interval)

    def files(self, indices: Sequence[int]) -> PhotoFiles:
        photos = [self.capture.photos[index] for index in indices]
        poses = self.normalisation.map_poses(self.capture.camera_to_worlds[list(indices)])
        masks = [photo.mask_path for photo in photos]
        cameras = _cameras(poses, [photo.intrinsics for photo in photos], self.normalisation.scale)
        return PhotoFiles(cameras, [photo.path for photo in photos], masks if any(masks) else None, photos)

    def points(self) -> Points:
        if self.capture.points is None:
            return Points.joined([])
        positions = float32(self.normalisation.map_points(self.capture.points))
        return Points(positions, torch.tensor(self.capture.colors) / 255)

    def placed(self, training: Sequence[int], scored: Sequence[int]) -> PlacedCapture:
        to_capture = inverse_normalisation(float32(self.normalisation.transform), self.normalisation.scale)
        return PlacedCapture(
            self._path, self.files(training), self.files(scored), self.points(), to_capture, self.alpha_colour
        )


class Normalisation(NamedTuple):
    """The map from a capture's coordinates to the scene's: `transform`, and then `scale`."""

    transform: np.ndarray
    """[3, 4], rigid."""
    scale: float

    @classmethod
    def of(cls, capture: Capture, level: bool) -> "Normalisation":
        """Rounds the transform to float32, in which nerfstudio keeps it, before anything is mapped with it.

        The stored transform then stays the exact map, even where a capture's coordinates are in the millions.
        """
        frame = scene_frame(capture.camera_to_worlds, capture.points, level)
        rotation = frame.rotation.astype(np.float32).astype(np.float64)
        translation = (-rotation @ frame.centre).astype(np.float32)
        return cls(np.column_stack([rotation, translation]), 1 / frame.unit)

    def map_poses(self, camera_to_worlds: np.ndarray) -> np.ndarray:
        poses = self.transform[:, :3] @ camera_to_worlds
        poses[:, :, 3] = (poses[:, :, 3] + self.transform[:, 3]) * self.scale
        return poses

    def map_points(self, points: np.ndarray) -> np.ndarray:
        return (points @ self.transform[:, :3].T + self.transform[:, 3]) * self.scale


def inverse_normalisation(transform: Tensor, scale: float) -> Tensor:
    """Returns [4, 4] float64, which undoes a `transform` [3, 4] that is followed by a `scale`."""
    transform = transform[:3].double().cpu()
    inverse_rotation = transform[:, :3].inverse()
    to_capture = torch.eye(4, dtype=torch.float64)
    to_capture[:3, :3] = inverse_rotation / scale
    to_capture[:3, 3] = -inverse_rotation @ transform[:, 3]
    return to_capture


def check_data_settings(settings: DataSettings) -> None:
    if settings.downscale_factor is not None and not 1 <= settings.downscale_factor < float("inf"):
        raise InputError(f"--downscale-factor cannot be {settings.downscale_factor}. Give 1 or more.")
    if settings.max_image_size < 1:
        raise InputError(f"--max-image-size cannot be {settings.max_image_size}. Give a length in pixels.")
    if settings.eval_interval < 0 or settings.eval_interval == 1:
        raise InputError(
            f"--eval-interval cannot be {settings.eval_interval}. Give 2 or more, or 0 to train on every photo."
        )


def _read_at_size(path: Path, settings: DataSettings) -> Capture:
    """Returns the capture in its own coordinates, with each camera at the size to train at."""
    from nht_nerfstudio.data.exported import check_dropped_term
    from nht_nerfstudio.data.layouts import read_capture

    capture = read_capture(path, settings.capture_rules)
    photos = []
    downscaled = []
    resized = []
    for photo in capture.photos:
        full_width, full_height = fitted_size(photo.path, photo.intrinsics.width, photo.intrinsics.height)
        if (full_width, full_height) != (stated := (photo.intrinsics.width, photo.intrinsics.height)):
            resized.append(f"{photo.path} is {full_width}x{full_height}, not {stated[0]}x{stated[1]}")
        factor = settings.downscale_factor or max(1, max(full_width, full_height) / settings.max_image_size)
        width = max(1, round(full_width / factor))
        height = max(1, round(full_height / factor))
        if photo.mask_path:
            fitted_size(photo.mask_path, width, height)
        if (width, height) != (full_width, full_height):
            downscaled.append(f"{full_width}x{full_height} to {width}x{height}")
        photos.append(replace(photo, intrinsics=photo.intrinsics.resized(width, height)))
        check_dropped_term(photos[-1].intrinsics)

    for note in capture.notes:
        say(note)
    if resized:
        say(f"{len(resized)} photos have been resized, so their cameras are scaled to fit: {resized[0]}.")
    if downscaled and settings.downscale_factor is None:
        say(
            f"Downscaling {len(downscaled)} of {len(photos)} photos in memory, the first from {downscaled[0]}. "
            "To keep more detail, raise --max-image-size after nht-data."
        )
    return replace(capture, photos=tuple(photos))


def _cameras(poses: np.ndarray, intrinsics: list[Intrinsics], scale: float) -> Cameras:
    # An orthographic camera's focal length is in pixels per unit of length, so it changes with the unit.
    focal_scales = [1 / scale if camera.projection == "ORTHOPHOTO" else 1.0 for camera in intrinsics]
    terms = max(len(camera.distortion) for camera in intrinsics)
    padded_distortions = [camera.distortion + (0.0,) * (terms - len(camera.distortion)) for camera in intrinsics]
    return Cameras(
        camera_to_worlds=float32(poses),
        fx=float32(np.multiply([camera.fx for camera in intrinsics], focal_scales)),
        fy=float32(np.multiply([camera.fy for camera in intrinsics], focal_scales)),
        cx=float32([camera.cx for camera in intrinsics]),
        cy=float32([camera.cy for camera in intrinsics]),
        width=torch.tensor([camera.width for camera in intrinsics]),
        height=torch.tensor([camera.height for camera in intrinsics]),
        distortion_params=float32(padded_distortions),
        camera_type=torch.tensor([CameraType[camera.projection].value for camera in intrinsics]),
    )


def float32(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
