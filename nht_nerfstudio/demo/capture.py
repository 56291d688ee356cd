"""Photographing the demo's world, and writing the result as a nerfstudio capture."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from plyfile import PlyData, PlyElement

from nht_nerfstudio.demo.tracer import Array, World, column, unit
from nht_nerfstudio.demo.world import GAMMA, demo_world
from nht_nerfstudio.errors import InputError

_FIELD_OF_VIEW = math.radians(56)  # Across the longer side.
_FOCUS = (0.0, 0.0, 0.45)
_ORBIT_RADIUS = 3.3
_SEED_POINTS = 4000
_SUBPIXELS = ((0.375, 0.125), (0.875, 0.375), (0.625, 0.875), (0.125, 0.625))  # A rotated grid.
_LAMP_POINTS_PER_RAY = 4
_BATCH = 1 << 15  # Rays traced at once, few enough to stay in the cache.


@dataclass(frozen=True, eq=False)
class View:
    """A pinhole camera with its principal point in the middle of the image."""

    camera_to_world: Array
    """[4, 4] float64, with OpenGL axes: x right, y up, z backward."""
    width: int
    height: int

    @property
    def focal(self) -> float:
        return max(self.width, self.height) / 2 / math.tan(_FIELD_OF_VIEW / 2)

    def rays(self, within: tuple[float, float] = (0.5, 0.5)) -> tuple[Array, Array]:
        """The origin [3, 1], and unit directions [3, H * W] through the same spot of every pixel, row by row."""
        x = (np.arange(self.width) + within[0] - self.width / 2) / self.focal
        y = (np.arange(self.height) + within[1] - self.height / 2) / self.focal
        right, up, back, origin = self.camera_to_world[:3].T[:, :, None, None]
        return origin[:, 0], unit((right * x - back - up * y[:, None]).reshape(3, -1))


def orbit(views: int = 40, width: int = 320, height: int = 240) -> list[View]:
    """The views of write_capture, in the order of its frames: once round the objects, rising and falling thrice."""
    for name, value in (("views", views), ("width", width), ("height", height)):
        if value < 1:
            raise InputError(f"The demo's {name} cannot be {value}. Give 1 or more.")
    cameras = []
    for number in range(views):
        turn = math.tau * number / views
        azimuth, elevation = turn - 0.2, math.radians(24 + 14 * math.sin(3 * turn - 0.4))
        right = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
        back = np.array([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)]) * math.cos(elevation)
        pose = np.eye(4)
        pose[:3] = np.stack([right, np.cross(back, right), back, _FOCUS + _ORBIT_RADIUS * back], axis=1)
        cameras.append(View(pose, width, height))
    return cameras


def photograph(view: View) -> Array:
    """[H, W, 3] uint8. Each of a pixel's rays sees other points of the lamp, so together they soften the shadows."""
    world, total = demo_world(), np.zeros((3, view.height * view.width), dtype=np.float32)
    lamp_points = _lamp_points(world, len(_SUBPIXELS) * _LAMP_POINTS_PER_RAY)
    for number, within in enumerate(_SUBPIXELS):
        origin, directions = (array.astype(np.float32) for array in view.rays(within))
        for start in range(0, total.shape[1], _BATCH):
            batch = np.s_[:, start : start + _BATCH]
            total[batch] += world.radiance(origin, directions[batch], lamp_points[:, number :: len(_SUBPIXELS)])
    encoded = (total / len(_SUBPIXELS)).clip(0, 1) ** (1 / GAMMA)
    return np.rint(255 * encoded).astype(np.uint8).T.reshape(view.height, view.width, 3)


def ground_truth(view: View) -> tuple[Array, Array]:
    """Through each pixel's centre: the index in OBJECT_NAMES, [H, W] uint8, and the distance along the ray, [H, W]."""
    ids, distances = demo_world().cast(*view.rays())
    return ids.reshape(view.height, view.width), distances.reshape(view.height, view.width)


def write_capture(folder: Path, *, views: int = 40, width: int = 320, height: int = 240) -> None:
    """Writes images/, points.ply and, last, transforms.json."""
    cameras, random = orbit(views, width, height), np.random.default_rng(0)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    frames, points, colors = [], [], []
    for number, view in enumerate(cameras):
        name, image = f"images/{number:04}.png", photograph(view)
        Image.fromarray(image).save(folder / name, compress_level=1)
        frames.append({"file_path": name, "transform_matrix": view.camera_to_world.tolist()})
        pixels = random.permutation(width * height)[: math.ceil(_SEED_POINTS / views)]
        origin, directions = view.rays()
        directions = directions[:, pixels]
        points.append(origin + directions * demo_world().cast(origin, directions)[1])
        colors.append(image.reshape(-1, 3)[pixels].T)
    _write_points(folder / "points.ply", np.hstack(points), np.hstack(colors))
    focal = cameras[0].focal
    lens = {"w": width, "h": height, "fl_x": focal, "fl_y": focal, "cx": width / 2, "cy": height / 2}
    fields = {"camera_model": "OPENCV", **lens, "ply_file_path": "points.ply", "frames": frames}
    (folder / "transforms.json").write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")


def _lamp_points(world: World, count: int) -> Array:
    """[3, count]: a sunflower pattern over the lamp, which is a level disc."""
    index = np.arange(count, dtype=np.float32)
    radii, angles = world.lamp_radius * np.sqrt((index + 0.5) / count), index * (math.pi * (3 - math.sqrt(5)))
    return column(world.lamp) + radii * np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)])


def _write_points(path: Path, points: Array, colors: Array) -> None:
    layout = [(axis, "f4") for axis in "xyz"] + [(channel, "u1") for channel in ("red", "green", "blue")]
    vertices = np.rec.fromarrays([*points, *colors], dtype=np.dtype(layout))
    PlyData([PlyElement.describe(vertices, "vertex")]).write(str(path))
