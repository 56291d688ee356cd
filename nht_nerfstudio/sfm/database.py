"""COLMAP's database of features and matches, which is an SQLite file. Shots are counted from 0, and its ids from 1."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nht_nerfstudio.data.camera_models import COLMAP_MODELS
from nht_nerfstudio.sfm.cameras import Cameras

Pair = tuple[int, int]
"""The indices of two shots, the lower one first."""

_IDS_PER_PAIR = 2**31 - 1
_DESCRIPTOR_LENGTH = 128
# A keypoint is x, y and the four numbers of its affine shape.
_KEYPOINT_LENGTH = 6


class Database:
    """It is open only during a call, because COLMAP writes to it in between."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def copy_to(self, path: Path) -> None:
        with self._connect() as connection, closing(sqlite3.connect(path)) as copy:
            connection.backup(copy)

    def number_images_by_name(self) -> None:
        """COLMAP numbers the images as its threads finish them, and the poses would depend on that order."""
        with self._connect() as connection:
            number = "(SELECT CAST(name AS INTEGER) FROM images AS named WHERE named.image_id = {}.image_id)"
            for table in ("keypoints", "descriptors"):
                connection.execute(f"UPDATE {table} SET image_id = -{number.format(table)}")
                connection.execute(f"UPDATE {table} SET image_id = -image_id")
            names = [name for (name,) in connection.execute("SELECT name FROM images")]
            connection.execute("DELETE FROM images")
            rows = [(int(Path(name).stem), name) for name in names]
            connection.executemany("INSERT INTO images (image_id, name, camera_id) VALUES (?, ?, 1)", rows)

    def set_cameras(self, cameras: Cameras) -> None:
        """Replaces the cameras. Where there are no rigs and frames, COLMAP makes one for each camera and image."""
        with self._connect() as connection:
            tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
            for table in tables & {"cameras", "rigs", "rig_sensors", "frames", "frame_data", "pose_priors"}:
                connection.execute(f"DELETE FROM {table}")
            for camera in cameras.records:
                model_id = list(COLMAP_MODELS).index(camera.model)
                parameters = np.array(camera.parameters, dtype="<f8").tobytes()
                is_known = camera.id in cameras.with_known_focal
                row = (camera.id, model_id, camera.width, camera.height, parameters, is_known)
                connection.execute("INSERT INTO cameras VALUES (?, ?, ?, ?, ?, ?)", row)
            rows = [(camera_id, index + 1) for index, camera_id in enumerate(cameras.id_from_shot)]
            connection.executemany("UPDATE images SET camera_id = ? WHERE image_id = ?", rows)

    def forget_verification(self, pairs: Iterable[Pair]) -> None:
        """Keeps the matches, so that matching the same pairs again only verifies them."""
        with self._connect() as connection:
            rows = [(_pair_id(pair),) for pair in pairs]
            connection.executemany("DELETE FROM two_view_geometries WHERE pair_id = ?", rows)

    def forget_pairs(self, pairs: Iterable[Pair]) -> None:
        rows = [(_pair_id(pair),) for pair in pairs]
        with self._connect() as connection:
            for table in ("matches", "two_view_geometries"):
                connection.executemany(f"DELETE FROM {table} WHERE pair_id = ?", rows)

    def set_matches(self, matches: Mapping[Pair, np.ndarray]) -> None:
        """Takes [M, 2] feature indices for each pair. Matching those pairs then only verifies them."""
        self.forget_pairs(matches)
        rows = [(_pair_id(pair), len(found), found.astype("<u4").tobytes()) for pair, found in matches.items()]
        with self._connect() as connection:
            connection.executemany("INSERT INTO matches (pair_id, rows, cols, data) VALUES (?, ?, 2, ?)", rows)

    def set_features(self, shot: int, shapes: np.ndarray, descriptors: np.ndarray) -> None:
        """Takes [K, 6] keypoints and [K, 128] descriptors."""
        tables = {"keypoints": shapes.astype("<f4"), "descriptors": descriptors.astype(np.uint8)}
        with self._connect() as connection:
            for table, array in tables.items():
                query = f"UPDATE {table} SET rows = ?, cols = ?, data = ? WHERE image_id = ?"
                connection.execute(query, (*array.shape, array.tobytes(), shot + 1))

    def descriptors(self, shot: int) -> np.ndarray:
        """Returns [K, 128] uint8."""
        return self._array("descriptors", "image_id", shot + 1, np.uint8).reshape(-1, _DESCRIPTOR_LENGTH)

    def shapes(self, shot: int) -> np.ndarray:
        """Returns [K, 6] keypoints, each with its position and its affine shape."""
        return self._array("keypoints", "image_id", shot + 1, np.float32).reshape(-1, _KEYPOINT_LENGTH)

    def keypoints(self, shot: int) -> np.ndarray:
        """Returns [K, 2] positions in the pixels of the working copy."""
        return self.shapes(shot)[:, :2].astype(np.float64)

    def matches(self, pair: Pair, verified: bool) -> np.ndarray:
        """Returns [M, 2] feature indices. Verified matches agree with one epipolar geometry."""
        return self._array("two_view_geometries" if verified else "matches", "pair_id", _pair_id(pair), np.uint32)

    def matched_positions(self, pair: Pair, verified: bool) -> np.ndarray:
        """Returns [2, M, 2]: where the matches lie in either shot."""
        matches = self.matches(pair, verified)
        return np.stack([self.keypoints(shot)[column] for shot, column in zip(pair, matches.T, strict=True)])

    def inlier_counts(self) -> dict[Pair, int]:
        """Returns the number of verified matches of every pair that has been tried."""
        with self._connect() as connection:
            rows = connection.execute("SELECT pair_id, rows FROM two_view_geometries ORDER BY pair_id").fetchall()
        return {(pair_id // _IDS_PER_PAIR - 1, pair_id % _IDS_PER_PAIR - 1): count for pair_id, count in rows}

    def _array(self, table: str, key: str, value: int, dtype: type) -> np.ndarray:
        with self._connect() as connection:
            query = f"SELECT rows, cols, data FROM {table} WHERE {key} = ?"
            found: Sequence[Any] | None = connection.execute(query, (value,)).fetchone()
        if found is None or found[0] == 0:
            return np.empty((0, 2), dtype=dtype)
        rows, columns, data = found
        return np.frombuffer(data, dtype=dtype).reshape(rows, columns)

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self.path)) as connection, connection:
            yield connection


def _pair_id(pair: Pair) -> int:
    return int(pair[0] + 1) * _IDS_PER_PAIR + int(pair[1]) + 1
