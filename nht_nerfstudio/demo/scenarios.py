"""Two captures that are hard away from their cameras, with true pictures and true depth from anywhere.

`ROOM` has plain walls and a sky, and is filmed from inside. `TURNTABLE` has an object before a nearly black cloth.
All poses are in the coordinates of the capture that is written, where z is truly up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nht_nerfstudio.demo import paths
from nht_nerfstudio.demo.capture import (
    RAYS_PER_BATCH,
    SUBPIXELS,
    View,
    check_counts,
    encode,
    write_geometry,
    write_photo,
)
from nht_nerfstudio.demo.room import room_stage
from nht_nerfstudio.demo.sparse_points import corner_points, triangulated
from nht_nerfstudio.demo.stage import Stage
from nht_nerfstudio.demo.turntable import turntable_stage
from nht_nerfstudio.demo.vectors import Array

_WIDTH, _HEIGHT = 400, 300
_SEED_POINTS_PER_PHOTO = 80


class Truth(NamedTuple):
    """What a camera sees. The depth and the mask are those of the ray through each pixel's centre."""

    rgb: Array
    """[H, W, 3] uint8, without sensor noise."""
    depth: Array
    """[H, W] float32 distances along the rays. The sky and the cloth are infinitely far."""
    wall: Array
    """[H, W] bool, true on the painted walls. The ceiling and the skirting board do not count."""


@dataclass(frozen=True)
class Scenario:
    """A world and the way in which it is filmed."""

    stage: Callable[[], Stage]
    path_poses: Callable[[int], list[Array]]
    off_path_poses: Callable[[], dict[str, list[Array]]]
    photo_count: int
    """The capture has this many photos unless another number is asked for."""
    field_of_view: float
    sensor_noise: float = 0
    """The photos get noise with this deviation, in levels out of 255."""
    backdrop_follows_camera: bool = False
    """On a turntable the object turns, so in its coordinates the backdrop circles the z axis with the camera."""

    def path(self, views: int | None = None, width: int = _WIDTH, height: int = _HEIGHT) -> list[View]:
        """Returns the views of `write_capture`, in order."""
        views = self.photo_count if views is None else views
        check_counts(views=views)
        return self._views(self.path_poses(views), width, height)

    def off_path(self, width: int = _WIDTH, height: int = _HEIGHT) -> dict[str, list[View]]:
        """Returns two sets of views: "off" is 30 degrees off the path, and "back" is a step back from it."""
        return {name: self._views(poses, width, height) for name, poses in self.off_path_poses().items()}

    def truth(self, view: View) -> Truth:
        """Returns the true picture, depth and mask of walls for any camera."""
        stage = self.stage()
        ids, distances = (hits.reshape(view.height, view.width) for hits in stage.cast(*view.rays()))
        walls = [index for index, surface in enumerate(stage.surfaces) if surface.name == "wall"]
        return Truth(self._picture(view), distances.astype(np.float32), np.isin(ids, walls))

    def write_capture(
        self, folder: Path, *, views: int | None = None, width: int = _WIDTH, height: int = _HEIGHT
    ) -> None:
        """Writes images/, points.ply and, last, transforms.json."""
        cameras = self.path(views, width, height)
        random = np.random.default_rng(0)
        corners = []
        for number, view in enumerate(cameras):
            image = self._picture(view)
            corners.append(corner_points(self.stage(), view, image, _SEED_POINTS_PER_PHOTO, random))
            if self.sensor_noise > 0:
                image = np.rint(random.normal(image, self.sensor_noise)).clip(0, 255).astype(np.uint8)
            write_photo(folder, number, image)
        write_geometry(folder, cameras, *triangulated(self.stage(), cameras, np.hstack(corners)))

    def _views(self, poses: list[Array], width: int, height: int) -> list[View]:
        check_counts(width=width, height=height)
        return [View(pose, width, height, self.field_of_view) for pose in poses]

    def _picture(self, view: View) -> Array:
        x, y, _ = view.camera_to_world[:3, 3]
        # The middle of the backdrop's texture lies opposite the camera.
        turn = math.atan2(-y, -x) / math.tau if self.backdrop_follows_camera else 0
        total = np.zeros((3, view.height * view.width), dtype=np.float32)
        for within in SUBPIXELS:
            origin, directions = (part.astype(np.float32) for part in view.rays(within))
            for start in range(0, total.shape[1], RAYS_PER_BATCH):
                batch = slice(start, start + RAYS_PER_BATCH)
                total[:, batch] += self.stage().radiance(origin, directions[:, batch], turn)
        return encode(total / len(SUBPIXELS), view)


ROOM = Scenario(room_stage, paths.room_path, paths.room_off_path, photo_count=100, field_of_view=math.radians(68))
TURNTABLE = Scenario(
    turntable_stage,
    paths.turntable_path,
    paths.turntable_off_path,
    photo_count=60,
    field_of_view=math.radians(40),
    sensor_noise=1.2,
    backdrop_follows_camera=True,
)
SCENARIOS = {"room": ROOM, "turntable": TURNTABLE}
