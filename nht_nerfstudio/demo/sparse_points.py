"""Seed points as structure from motion would find them: at corners that several photos show, and a little off."""

import numpy as np
from scipy import ndimage

from nht_nerfstudio.demo.capture import View
from nht_nerfstudio.demo.stage import Stage
from nht_nerfstudio.demo.vectors import Array, dot, normalize

_MIN_CORNER_STRENGTH = 2.0  # The unit is grey levels per pixel, in the direction that changes least.
_MAX_DEPTH_STEP = 12  # A larger step between neighbouring pixels, in widths of a pixel, is an outline.
_MIN_VIEWS = 3
_DEPTH_ERROR = 0.002  # The errors are deviations, as shares of the distance.
_LATERAL_ERROR = 0.0005


def corner_points(stage: Stage, view: View, image: Array, count: int, random: np.random.Generator) -> Array:
    """Returns [9, P] for at most `count` corners of a photo: their true places, measured places and colours."""
    pixels = _corners(image)
    origin, directions = view.rays()
    distances = stage.cast(origin, directions[:, pixels]).distances
    usable = np.isfinite(distances)
    pixels, distances = pixels[usable], distances[usable]
    # A corner on an outline belongs to no one point, so it finds no match in other photos.
    usable = np.ones(len(pixels), dtype=bool)
    for step in (-1, 1, -view.width, view.width):
        beside = stage.cast(origin, directions[:, pixels + step]).distances
        usable &= np.abs(beside - distances) < _MAX_DEPTH_STEP * distances / view.focal
    chosen = random.permutation(np.flatnonzero(usable))[:count]

    offsets = directions[:, pixels[chosen]] * distances[chosen]
    errors = offsets * random.normal(0, _DEPTH_ERROR, len(chosen))
    errors += distances[chosen] * random.normal(0, _LATERAL_ERROR, offsets.shape)
    return np.vstack([origin + offsets, origin + offsets + errors, image.reshape(-1, 3)[pixels[chosen]].T])


def triangulated(stage: Stage, views: list[View], corners: Array) -> tuple[Array, Array]:
    """Returns the [3, P] measured places and colours of those results of `corner_points` that enough views see."""
    points, measured, colors = np.split(corners, 3)
    kept = np.sum([sees(stage, view, points) for view in views], axis=0) >= min(_MIN_VIEWS, len(views))
    return measured[:, kept], colors[:, kept].astype(np.uint8)


def sees(stage: Stage, view: View, points: Array) -> Array:
    """Tells for each of some [3, P] points on surfaces whether it is within a view's picture and not hidden."""
    origin = view.camera_to_world[:3, 3:]
    offsets = points - origin
    x, y, z = view.camera_to_world[:3, :3].T @ offsets
    framed = (2 * view.focal * np.abs(x) < -z * view.width) & (2 * view.focal * np.abs(y) < -z * view.height)
    return framed & (stage.cast(origin, normalize(offsets)).distances > 0.999 * np.sqrt(dot(offsets, offsets)))


def _corners(image: Array) -> Array:
    """Returns the pixels, numbered row by row, at which Shi and Tomasi's measure peaks. None is on the border."""
    grey = image.mean(axis=2, dtype=np.float32)
    across, down = (ndimage.sobel(grey, axis) / 8 for axis in (1, 0))
    xx, xy, yy = (ndimage.uniform_filter(product, 3) for product in (across * across, across * down, down * down))
    weakest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    is_peak = (weakest > _MIN_CORNER_STRENGTH**2) & (weakest == ndimage.maximum_filter(weakest, 3))
    is_peak[[0, -1]] = False
    is_peak[:, [0, -1]] = False
    return np.flatnonzero(is_peak)
