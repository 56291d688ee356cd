"""Photographing the demo's world, and writing the result as a nerfstudio capture or as a video."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from plyfile import PlyData, PlyElement

from nht_nerfstudio.demo.textures import GAMMA
from nht_nerfstudio.demo.tracer import Hits, World
from nht_nerfstudio.demo.vectors import Array, column, normalize
from nht_nerfstudio.demo.world import demo_world
from nht_nerfstudio.errors import InputError

_FOCUS = (0.0, 0.0, 0.45)
_ORBIT_RADIUS = 3.3
_SEED_POINTS = 4000
# Each pixel is sampled on a rotated grid.
SUBPIXELS = ((0.375, 0.125), (0.875, 0.375), (0.625, 0.875), (0.125, 0.625))
_LAMP_POINTS_PER_RAY = 4
RAYS_PER_BATCH = 1 << 15  # A batch is small enough to stay in the cache.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Rays(NamedTuple):
    origin: Array
    """[3, 1] the camera's position."""
    directions: Array
    """[3, H * W] unit vectors, row by row."""


@dataclass(frozen=True, eq=False)
class View:
    """A pinhole camera with its principal point in the middle of the image."""

    camera_to_world: Array
    """[4, 4] float64, with OpenGL axes: x right, y up, z backward."""
    width: int
    height: int
    field_of_view: float = math.radians(56)
    """The angle spans the image's longer side."""

    @property
    def focal(self) -> float:
        return max(self.width, self.height) / 2 / math.tan(self.field_of_view / 2)

    def rays(self, within: tuple[float, float] = (0.5, 0.5)) -> Rays:
        """Returns the rays through the same spot (x, y) of every pixel."""
        within_x, within_y = within
        x = (np.arange(self.width) + within_x - self.width / 2) / self.focal
        y = (np.arange(self.height) + within_y - self.height / 2) / self.focal
        right, up, back, origin = self.camera_to_world[:3].T[:, :, None, None]
        directions = right * x - back - up * y[:, None]
        return Rays(origin[:, 0], normalize(directions.reshape(3, -1)))


def check_counts(**counts: int) -> None:
    """Refuses a size or a number of views that would leave a capture empty."""
    for name, value in counts.items():
        if value < 1:
            raise InputError(f"The demo's {name} cannot be {value}. Give 1 or more.")


def orbit(views: int = 40, width: int = 320, height: int = 240) -> list[View]:
    """Returns the views of `write_capture`, in order. They circle the objects once, and rise and fall three times."""
    check_counts(views=views, width=width, height=height)
    cameras = []
    for number in range(views):
        angle = math.tau * number / views
        azimuth = angle - 0.2
        elevation = math.radians(24 + 14 * math.sin(3 * angle - 0.4))
        right = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
        back = np.array([math.cos(azimuth), math.sin(azimuth), math.tan(elevation)]) * math.cos(elevation)
        up = np.cross(back, right)
        position = _FOCUS + _ORBIT_RADIUS * back
        pose = np.eye(4)
        pose[:3] = np.stack([right, up, back, position], axis=1)
        cameras.append(View(pose, width, height))
    return cameras


def photograph(view: View) -> Array:
    """Returns [H, W, 3] uint8. Each of a pixel's rays sees other points of the lamp, which softens the shadows."""
    world = demo_world()
    pixel_count = view.height * view.width
    lamp_points = _lamp_points(world, len(SUBPIXELS) * _LAMP_POINTS_PER_RAY)
    total = np.zeros((3, pixel_count), dtype=np.float32)
    for number, within in enumerate(SUBPIXELS):
        rays = view.rays(within)
        origin = rays.origin.astype(np.float32)
        directions = rays.directions.astype(np.float32)
        own_lamp_points = lamp_points[:, number :: len(SUBPIXELS)]
        for start in range(0, pixel_count, RAYS_PER_BATCH):
            batch = slice(start, start + RAYS_PER_BATCH)
            total[:, batch] += world.radiance(origin, directions[:, batch], own_lamp_points)
    return encode(total / len(SUBPIXELS), view)


def encode(colors: Array, view: View) -> Array:
    """Returns the linear colours [3, H * W] of a view's pixels as [H, W, 3] uint8."""
    encoded = colors.clip(0, 1) ** (1 / GAMMA)
    return np.rint(255 * encoded).astype(np.uint8).T.reshape(view.height, view.width, 3)


def ground_truth(view: View) -> Hits:
    """Returns what the ray through each pixel's centre hits, as [H, W] arrays. The ids index `OBJECT_NAMES`."""
    hits = demo_world().cast(*view.rays())
    shape = (view.height, view.width)
    return Hits(hits.ids.reshape(shape), hits.distances.reshape(shape))


def write_capture(folder: Path, *, views: int = 40, width: int = 320, height: int = 240) -> None:
    """Writes images/, points.ply and, last, transforms.json."""
    cameras = orbit(views, width, height)
    random = np.random.default_rng(0)
    points_per_view = math.ceil(_SEED_POINTS / views)
    points = []
    colors = []
    for number, view in enumerate(cameras):
        image = photograph(view)
        write_photo(folder, number, image)
        pixels = random.permutation(width * height)[:points_per_view]
        points.append(_surface_points(view, pixels))
        colors.append(image.reshape(-1, 3)[pixels].T)
    write_geometry(folder, cameras, np.hstack(points), np.hstack(colors))


def write_photo(folder: Path, number: int, image: Array) -> None:
    """Writes one [H, W, 3] uint8 photo of the capture in a folder."""
    path = folder / _photo_name(number)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path, compress_level=1)


def write_geometry(folder: Path, cameras: list[View], points: Array, colors: Array) -> None:
    """Writes points.ply from [3, P] points and colours, and then transforms.json. The cameras share one lens."""
    _write_points(folder / "points.ply", points, colors)
    width, height = cameras[0].width, cameras[0].height
    frames = [
        {"file_path": _photo_name(number), "transform_matrix": view.camera_to_world.tolist()}
        for number, view in enumerate(cameras)
    ]
    fields = {
        "camera_model": "OPENCV",
        "w": width,
        "h": height,
        "fl_x": cameras[0].focal,
        "fl_y": cameras[0].focal,
        "cx": width / 2,
        "cy": height / 2,
        "ply_file_path": "points.ply",
        "frames": frames,
    }
    (folder / "transforms.json").write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")


def write_video(path: Path, *, views: int = 72, width: int = 320, height: int = 240) -> None:
    """Films the orbit as an H.264 video, with one frame for each view and with no poses."""
    import av

    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{path}", "w") as container:
        stream = container.add_stream("libx264", rate=12, options={"crf": "12"})
        stream.codec_context.width = width
        stream.codec_context.height = height
        for view in orbit(views, width, height):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(photograph(view), format="rgb24")))
        container.mux(stream.encode())


def _photo_name(number: int) -> str:
    return f"images/{number:04}.png"


def _lamp_points(world: World, count: int) -> Array:
    """Returns [3, count] points in a sunflower pattern over the lamp, which is a level disc."""
    index = np.arange(count, dtype=np.float32)
    radii = world.lamp_radius * np.sqrt((index + 0.5) / count)
    angles = index * _GOLDEN_ANGLE
    return column(world.lamp) + radii * np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)])


def _surface_points(view: View, pixels: Array) -> Array:
    """Returns the [3, P] points that lie at the centres of some pixels, which are numbered row by row."""
    rays = view.rays()
    directions = rays.directions[:, pixels]
    return rays.origin + directions * demo_world().cast(rays.origin, directions).distances


def _write_points(path: Path, points: Array, colors: Array) -> None:
    dtype = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("red", "u1"), ("green", "u1"), ("blue", "u1")])
    vertices = np.rec.fromarrays([*points, *colors], dtype=dtype)
    PlyData([PlyElement.describe(vertices, "vertex")]).write(str(path))
