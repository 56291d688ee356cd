"""The round pictures of fisheye lenses: one in a frame, or the two of a 360° camera that has not stitched them."""

from typing import NamedTuple

import cv2
import numpy as np

# Outside the circle a frame is darker than this share of the middle, and than this level.
_DARK_SHARE = 0.25
_DARK_LEVEL = 40
# A circle spans at least this share of its frame's shorter side, and lies this near its middle. A ball before a black
# backdrop does not.
_MIN_DIAMETER = 0.88
_MAX_OFFSET = 0.07
# Three quarters of its rim lie within this share of the radius.
_MAX_MISFIT = 0.015
_MIN_OUTSIDE = 0.02


class Circle(NamedTuple):
    """In pixels, of which the first has its centre at 0.5."""

    x: float
    y: float
    radius: float

    def covers(self, width: int, height: int) -> np.ndarray:
        rows, columns = np.ogrid[:height, :width]
        return np.hypot(columns + 0.5 - self.x, rows + 0.5 - self.y) < self.radius


def find_circles(pictures: np.ndarray) -> list[Circle]:
    """Takes [N, H, W] grey pictures of one camera, and returns no circle, one or two."""
    bright = np.quantile(pictures, 0.7, axis=0)
    lit = bright > min(_DARK_LEVEL, _DARK_SHARE * np.quantile(bright, 0.7))
    height, width = lit.shape
    if max(width, height) > 1.5 * min(width, height):
        axis = int(width > height)
        first, second = (_circle_of(half) for half in np.array_split(lit, 2, axis))
        if first and second:
            shift = (lit.shape[axis] + 1) // 2
            return [first, second._replace(x=second.x + shift) if axis else second._replace(y=second.y + shift)]
    return [circle] if (circle := _circle_of(lit)) else []


def _circle_of(lit: np.ndarray) -> Circle | None:
    """The frame may cut off the circle's top and bottom, or all but its corners."""
    height, width = lit.shape
    outlines, _ = cv2.findContours(lit.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    if not outlines:
        return None
    outline = max(outlines, key=cv2.contourArea)[:, 0]
    rim = outline[((outline > 0) & (outline < (width - 1, height - 1))).all(axis=1)] + 0.5
    if len(rim) < min(width, height) / 2:
        return None
    fitted = rim
    for _ in range(4):
        # The circle x² + y² = 2 a x + 2 b y + c is linear in a, b and c.
        (x, y, c), *_ = np.linalg.lstsq(np.c_[2 * fitted, np.ones(len(fitted))], np.square(fitted).sum(1), rcond=None)
        radius = np.sqrt(max(c + x * x + y * y, 1))
        misfits = np.abs(np.linalg.norm(rim - (x, y), axis=1) - radius)
        fitted = rim[misfits <= np.quantile(misfits, 0.75)]

    circle = Circle(float(x), float(y), float(radius) + 0.5)
    outside = ~circle.covers(width, height)
    is_round = np.quantile(misfits, 0.75) < max(1.0, _MAX_MISFIT * radius)
    is_large = 2 * radius > _MIN_DIAMETER * min(width, height)
    is_central = max(abs(x / width - 0.5), abs(y / height - 0.5)) < _MAX_OFFSET
    is_dark_outside = outside.mean() > _MIN_OUTSIDE and lit[outside].mean() < 0.2
    return circle if is_round and is_large and is_central and is_dark_outside else None
