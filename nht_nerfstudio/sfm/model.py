"""A sparse model with its tracks, as COLMAP's mappers leave it and as other trainers read it."""

import os
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from nht_nerfstudio.data.camera_models import COLMAP_MODELS
from nht_nerfstudio.data.colmap_files import (
    CAMERA_HEAD,
    IMAGE_HEAD,
    OBSERVATION,
    POINT,
    TRACK_ELEMENT,
    CameraRecord,
    read_cameras,
    read_images,
    read_point_records,
)


@dataclass(frozen=True)
class PosedShot:
    name: str
    camera: CameraRecord
    qvec: np.ndarray
    """[4] the world-to-camera rotation, as (w, x, y, z)."""
    tvec: np.ndarray
    """[3] the world-to-camera translation."""
    positions: np.ndarray
    """[K, 2] the pixels at which the shot sees points."""
    point_rows: np.ndarray
    """[K] the rows of those points in the model."""

    @property
    def rotation(self) -> Rotation:
        return Rotation.from_quat(np.roll(self.qvec, -1))

    @property
    def centre(self) -> np.ndarray:
        return -self.rotation.inv().apply(self.tvec)


@dataclass(frozen=True)
class Model:
    shots: dict[int, PosedShot]
    """The posed shots, by their index among all shots."""
    points: np.ndarray
    """[P, 3] float64."""
    colors: np.ndarray
    """[P, 3] uint8."""
    errors: np.ndarray
    """[P] each point's mean reprojection error, in pixels."""

    def with_shots(self, shots: dict[int, PosedShot]) -> "Model":
        """Replaces the shots, and drops the points that fewer than two of them see."""
        kept = _track_lengths(shots, len(self.points)) >= 2
        new_row_from_old = np.cumsum(kept) - 1
        renumbered = {}
        for index, shot in shots.items():
            seen = kept[shot.point_rows]
            rows = new_row_from_old[shot.point_rows[seen]]
            renumbered[index] = replace(shot, positions=shot.positions[seen], point_rows=rows)
        return Model(renumbered, self.points[kept], self.colors[kept], self.errors[kept])

    def moved(self, rotation: Rotation, scale: float, shift: np.ndarray) -> "Model":
        """Returns the model in the coordinates in which a point p is `scale * rotation(p) + shift`."""
        shots = {}
        for index, shot in self.shots.items():
            turned = shot.rotation * rotation.inv()
            shots[index] = replace(
                shot, qvec=np.roll(turned.as_quat(), 1), tvec=scale * shot.tvec - turned.apply(shift)
            )
        return replace(self, shots=shots, points=scale * rotation.apply(self.points) + shift)

    def track_means(self, values: dict[int, np.ndarray]) -> np.ndarray:
        """Takes [K, C] values for each shot's observations, and returns each point's [P, C] mean."""
        sums = np.zeros((len(self.points), next(iter(values.values())).shape[1]))
        for index, shot in self.shots.items():
            np.add.at(sums, shot.point_rows, values[index])
        return sums / _track_lengths(self.shots, len(self.points))[:, None]


NO_MODEL = Model({}, np.empty((0, 3)), np.empty((0, 3), dtype=np.uint8), np.empty(0))


def read_model(folder: Path) -> Model:
    camera_from_id = {camera.id: camera for camera in read_cameras(folder / "cameras.bin")}
    points = read_point_records(folder / "points3D.bin")
    points = points[points["id"].argsort()]
    shots = {}
    for image in read_images(folder / "images.bin", with_observations=True):
        observations = image.observations[image.observations["point_id"] >= 0]
        shots[image.id - 1] = PosedShot(
            image.name,
            camera_from_id[image.camera_id],
            qvec=np.array(image.qvec),
            tvec=np.array(image.tvec),
            positions=observations["position"],
            point_rows=np.searchsorted(points["id"], observations["point_id"]),
        )
    return Model(dict(sorted(shots.items())), points["xyz"], points["rgb"], points["error"])


def write_model(model: Model, folder: Path) -> None:
    """Writes the three binary files that every version of COLMAP reads."""
    folder.mkdir(parents=True)
    cameras = {shot.camera.id: shot.camera for shot in model.shots.values()}
    with (folder / "cameras.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(cameras)))
        for camera in cameras.values():
            model_id = list(COLMAP_MODELS).index(camera.model)
            file.write(struct.pack(CAMERA_HEAD, camera.id, model_id, camera.width, camera.height))
            file.write(np.array(camera.parameters, dtype="<f8").tobytes())

    with (folder / "images.bin").open("wb") as file:
        file.write(struct.pack("<Q", len(model.shots)))
        for index, shot in model.shots.items():
            observations = np.empty(len(shot.point_rows), dtype=OBSERVATION)
            observations["position"] = shot.positions
            observations["point_id"] = shot.point_rows + 1
            file.write(struct.pack(IMAGE_HEAD, index + 1, *shot.qvec, *shot.tvec, shot.camera.id))
            file.write(os.fsencode(shot.name) + b"\0")
            file.write(struct.pack("<Q", len(observations)) + observations.tobytes())
    _write_points(model, folder / "points3D.bin")


def _write_points(model: Model, path: Path) -> None:
    points = np.empty(len(model.points), dtype=POINT)
    points["id"] = np.arange(len(points)) + 1
    points["xyz"] = model.points
    points["rgb"] = model.colors
    points["error"] = model.errors

    rows = np.concatenate([shot.point_rows for shot in model.shots.values()])
    counts = [len(shot.point_rows) for shot in model.shots.values()]
    elements = np.empty(len(rows), dtype=TRACK_ELEMENT)
    elements["image_id"] = np.repeat(list(model.shots), counts) + 1
    elements["observation"] = np.concatenate([np.arange(count) for count in counts])
    tracks = np.split(elements[rows.argsort(kind="stable")], np.cumsum(_track_lengths(model.shots, len(points)))[:-1])
    with path.open("wb") as file:
        file.write(struct.pack("<Q", len(points)))
        for point, track in zip(points, tracks, strict=True):
            file.write(point.tobytes() + struct.pack("<Q", len(track)) + track.tobytes())


def _track_lengths(shots: dict[int, PosedShot], points: int) -> np.ndarray:
    rows = np.concatenate([np.empty(0, dtype=int), *(shot.point_rows for shot in shots.values())])
    return np.bincount(rows, minlength=points)
