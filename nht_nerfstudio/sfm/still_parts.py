"""What stands still in the frame while the scene moves: bars, captions, logos, a bonnet, a 360° camera's operator.

Each function takes `pictures` [N, H, W] float32, grey from 0 to 255, which are spread over one camera's shots.
"""

import cv2
import numpy as np

from nht_nerfstudio.sfm.shots import Box

# A bar ends in a step of so many levels, along this share of its length, and is no wider than this share of the side.
_BAR_STEP = 4
_BAR_STEP_SHARE = 0.6
_MAX_BAR = 0.42
# A bar is plain or blurred, so it has at most this share of the detail of what lies between the bars.
_BAR_DETAIL = 0.25
# Scaling and compression smear a bar's edge over so many pixels.
_BAR_BLEED = 2

# An edge is still if it has this gradient in the median picture, and has it to this share in so many of the pictures.
_MIN_GRADIENT = 6.0
_GRADIENT_TOLERANCE = 0.5
_MIN_STILL_SHARE = 0.75
# Lettering has edges in all directions. The outline of a round object, which an orbit leaves in place, does not.
_MIN_CORNER = 3.0
_MIN_ROUNDNESS = 0.3
# It has so many pixels of edges, which a sensor's dead pixel does not.
_MIN_LETTERING = 25
# What an overlay is widened by, as shares of the longer side. The digits of a clock change, and lie on its line.
_OVERLAY_MARGIN = 0.012
_LINE_MARGIN = 0.05
# Still corners all over the middle of a grid of so many cells are the background of a camera that does not move.
_GRID = 8
# A backdrop covers this share of the frame, and changes by at most so many levels.
_MIN_BACKDROP_AREA = 0.45
_BACKDROP_LEVELS = 5

# What travels with the camera varies by at most this share of what the scene does, and is no larger than this.
_RIDER_VARIATION = 0.3
_MAX_RIDER_AREA = 0.25
_MIN_RIDER_AREA = 0.002
# This share of its outline is an edge in the median picture. A plain floor has none, since its border moves.
_RIDER_OUTLINE = 0.5


def find_bars(pictures: np.ndarray) -> Box:
    """Returns the part that lies between any black, coloured or blurred bars."""
    width = pictures.shape[2]
    left, right = _between_bars(pictures)
    top, bottom = _between_bars(pictures[:, :, left:right].swapaxes(1, 2))
    if (left, right) == (0, width):  # Bars on all four sides hide the side ones.
        left, right = _between_bars(pictures[:, top:bottom])
    return Box(left, top, right, bottom)


def find_still_parts(pictures: np.ndarray, seen: np.ndarray, is_wide: bool) -> np.ndarray:
    """Returns [H, W], true on what stands still. `seen` [H, W] is false where that is known already.

    The lens `is_wide` if it can see whoever carries it.
    """
    side = max(seen.shape)
    inside = cv2.erode(seen.astype(np.uint8), _disc(3)).astype(bool)
    gradients = np.stack([_gradient(picture) for picture in pictures])
    median = np.median(gradients, axis=0)
    strength = np.linalg.norm(median, axis=-1)
    agreeing = np.linalg.norm(gradients - median, axis=-1) < _GRADIENT_TOLERANCE * strength
    edges = inside & (strength > _MIN_GRADIENT) & (agreeing.mean(axis=0) >= _MIN_STILL_SHARE)
    corners = _corners(median * edges[..., None]) & ~_over_a_turntable(pictures, inside)
    if _fill_the_middle(corners):
        return np.zeros_like(seen)

    reach = round(_LINE_MARGIN * side)
    lettering = edges & cv2.dilate(corners.astype(np.uint8), _disc(reach / 2)).astype(bool)
    lines = cv2.dilate(lettering.astype(np.uint8), np.ones((1, 2 * reach + 1), np.uint8))
    count, labels = cv2.connectedComponents(lines)
    lines *= (np.bincount(labels[lettering], minlength=count) >= _MIN_LETTERING)[labels.astype(int)]
    still = _filled(cv2.dilate(lines, _disc(max(2, _OVERLAY_MARGIN * side))))
    return still | _riders(pictures, inside, corners, is_wide)


def _between_bars(pictures: np.ndarray) -> tuple[int, int]:
    """Returns the first column after a left bar, and the first one of a right bar."""
    width = pictures.shape[2]
    detail = np.median(np.abs(np.diff(pictures, 2, axis=1)).mean(axis=1), axis=0)
    steps = (np.abs(pictures[:, :, 2:] - pictures[:, :, :-2]) > _BAR_STEP).mean(axis=(0, 1))
    scene_detail = detail[round(_MAX_BAR * width) : width - round(_MAX_BAR * width)].mean()

    def bar_width(steps: np.ndarray, detail: np.ndarray) -> int:
        """`steps[k]` compares the columns on either side of column k + 1."""
        for column in np.flatnonzero(steps[: round(_MAX_BAR * width)] > _BAR_STEP_SHARE) + 1:
            is_sudden = column > 2 and np.median(steps[: column - 2][-8:]) < steps[column - 1] / 3
            # A wall and a table meet in a line too, but the subject stands across it.
            beside_edge = detail[: max(1, column - _BAR_BLEED)][-4:]
            if is_sudden and max(np.median(detail[:column]), np.median(beside_edge)) <= _BAR_DETAIL * scene_detail:
                return int(column) + _BAR_BLEED
        return 0

    return bar_width(steps, detail), width - bar_width(steps[::-1], detail[::-1])


def _gradient(picture: np.ndarray) -> np.ndarray:
    """Returns [H, W, 2], in levels for each pixel."""
    return np.dstack([cv2.Sobel(picture, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0)])


def _corners(gradient: np.ndarray) -> np.ndarray:
    """Finds where the structure tensor has two large eigenvalues."""
    x, y = np.moveaxis(gradient, -1, 0)
    xx, xy, yy = (cv2.GaussianBlur(product, (0, 0), 2) for product in (x * x, x * y, y * y))
    spread = np.hypot((xx - yy) / 2, xy)
    lesser, greater = (xx + yy) / 2 - spread, (xx + yy) / 2 + spread
    return (lesser > _MIN_CORNER**2) & (lesser > _MIN_ROUNDNESS * greater)


def _over_a_turntable(pictures: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Returns [W], true for the columns of an object that turns before a still backdrop. Its round parts stay put."""
    columns = np.zeros(inside.shape[1], dtype=bool)
    blurred = np.stack([cv2.blur(picture, (5, 5)) for picture in pictures])
    changing = inside & (np.quantile(np.abs(blurred - np.median(blurred, axis=0)), 0.7, axis=0) > _BACKDROP_LEVELS)
    count, _, stats, _ = cv2.connectedComponentsWithStats(changing.astype(np.uint8))
    if count > 1 and changing.sum() < (1 - _MIN_BACKDROP_AREA) * inside.sum():
        left, _, width, *_ = stats[1 + stats[1:, cv2.CC_STAT_AREA].argmax()]
        margin = round(_LINE_MARGIN * len(columns))
        columns[max(0, left - margin) : left + width + margin] = True
    return columns


def _fill_the_middle(corners: np.ndarray) -> bool:
    cells = np.unique(np.argwhere(corners) * _GRID // corners.shape, axis=0)
    inner = cells[((cells > 0) & (cells < _GRID - 1)).all(axis=1)]
    return len(inner) > _GRID + 2 and np.ptp(inner, axis=0).min() > 2


def _riders(pictures: np.ndarray, inside: np.ndarray, corners: np.ndarray, is_wide: bool) -> np.ndarray:
    """Finds what travels with the camera and may sway a little. It has a sharp outline, and reaches in from below."""
    riders = np.zeros_like(inside)
    if not inside.any():
        return riders
    side = max(inside.shape)
    blurred = np.stack([cv2.GaussianBlur(picture, (0, 0), side / 200) for picture in pictures])
    median = np.median(blurred, axis=0)
    variation = np.quantile(np.abs(blurred - median), 0.7, axis=0)
    usual = np.median(variation[inside])
    calm = cv2.morphologyEx((variation < _RIDER_VARIATION * usual).astype(np.uint8), cv2.MORPH_OPEN, _disc(1))
    calm = cv2.morphologyEx(calm & inside, cv2.MORPH_CLOSE, _disc(side / 50)) & inside
    contrast = cv2.morphologyEx(median, cv2.MORPH_GRADIENT, _disc(side / 50))
    rim = cv2.dilate(np.pad(~inside, 1, constant_values=True).astype(np.uint8), _disc(3))[1:-1, 1:-1].astype(bool)
    lower_rim = rim & (np.arange(len(inside)) > 0.75 * len(inside))[:, None]

    count, labels = cv2.connectedComponents(calm)
    for label in range(1, count):
        part = labels == label
        if not _MIN_RIDER_AREA < part.mean() < _MAX_RIDER_AREA or not (part & lower_rim).any():
            continue
        outline = cv2.morphologyEx(part.astype(np.uint8), cv2.MORPH_GRADIENT, _disc(1)).astype(bool) & ~rim
        is_outlined = (contrast[outline] > max(usual, 2 * _MIN_GRADIENT)).sum() > _RIDER_OUTLINE * outline.sum()
        if is_outlined and (is_wide or (part & corners).any()):
            riders |= _filled(cv2.dilate(part.astype(np.uint8), _disc(side / 35)))
    return riders


def _filled(mask: np.ndarray) -> np.ndarray:
    """Fills the small holes of a mask. A large one is the scene within a frame."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(1 - mask)
    return mask.astype(bool) | (stats[:, cv2.CC_STAT_AREA] < 0.02 * mask.size)[labels]


def _disc(radius: float) -> np.ndarray:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * round(radius) + 1,) * 2)
