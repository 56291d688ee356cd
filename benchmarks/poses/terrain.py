"""Generated footage of rolling ground that never repeats. It is a quick stand-in for a walk of any length."""

import math
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import av
import cv2
import numpy as np
from scipy.spatial.transform import Rotation

_CAMERA_HEIGHT = 3.0
_TILT_DEGREES = 25
# Each layer of noise has a period of its own, in cells, and so many cells to a unit of length.
_LAYERS = ((499, 5.3), (503, 11.1), (509, 19.7))


def pose(x: float, y: float = 0.0, heading: float = 0.0, tilt: float = _TILT_DEGREES) -> np.ndarray:
    """Returns a [3, 4] camera-to-world matrix with OpenGL's axes. At a tilt of 0 degrees, it looks straight down."""
    rotation = Rotation.from_euler("xz", (tilt, heading), degrees=True).as_matrix()
    return np.column_stack([rotation, (x, y, _CAMERA_HEIGHT)])


def ring(frames: int, step: float = 0.3) -> list[np.ndarray]:
    """Returns the poses of a walk that ends where it began. The camera looks inward."""
    radius = frames * step / math.tau
    angles = np.arange(frames) / frames * math.tau
    return [pose(radius * math.sin(angle), -radius * math.cos(angle), math.degrees(angle)) for angle in angles]


def picture(camera_to_world: np.ndarray, width: int = 160, height: int = 120, focal: float = 0.9) -> np.ndarray:
    """Returns [height, width, 3] uint8. The focal length is a multiple of the longer side."""
    rows, columns = np.mgrid[:height, :width] + 0.5
    depth = np.full_like(rows, -focal * max(width, height))
    rays = np.tensordot(camera_to_world[:, :3], np.stack([columns - width / 2, height / 2 - rows, depth]), axes=1)
    origin = camera_to_world[:, 3, None, None]
    ground = np.zeros_like(rows)
    for _ in range(10):
        x, y, _ = origin + rays * (ground - origin[2]) / rays[2]
        ground = 0.3 * np.sin(1.3 * x + np.sin(0.7 * y)) * np.cos(1.1 * y)

    colours = np.full((height, width, 3), 128.0)
    for period, density in _LAYERS:
        cells = [(coordinate * density % period).astype(np.float32) for coordinate in (x, y)]
        colours += 24 * cv2.remap(_noise(period), *cells, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)
    return colours.clip(0, 255).astype(np.uint8)


def film(path: Path, pictures: Iterable[np.ndarray], codec: str = "libx264") -> Path:
    with av.open(f"file:{path}", "w") as container:
        stream = container.add_stream(codec, rate=30, options={"crf": "12"})
        for number, pixels in enumerate(pictures):
            if number == 0:
                stream.codec_context.height, stream.codec_context.width, _ = pixels.shape
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())
    return path


@cache
def _noise(period: int) -> np.ndarray:
    random = np.random.default_rng(period)
    grey = random.normal(size=(period, period, 1))
    return (grey + 0.3 * random.normal(size=(period, period, 3))).astype(np.float32)
