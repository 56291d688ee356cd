"""The Hilbert curve through a square of 65536 points a side, from (0, 0). Its first 4^k points fill a square."""

import numpy as np
from numpy.typing import NDArray

_LEVELS = 16
# In each of four states, the quadrants in the order of their visits, as x + 2 y, and the states within them.
_QUADRANT = np.array([[0, 2, 3, 1], [0, 1, 3, 2], [3, 2, 0, 1], [3, 1, 0, 2]])
_STATE = np.array([[1, 0, 0, 2], [0, 1, 1, 3], [3, 2, 2, 0], [2, 3, 3, 1]])


def _four_levels() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """By 256 * state + the visit within a square of 16: the cell as x + 16 y, and 256 * the state within it."""
    state, visit = np.divmod(np.arange(1024), 256)
    cell = np.zeros_like(state)
    for level in reversed(range(4)):
        digit = visit >> 2 * level & 3
        cell |= (_QUADRANT[state, digit] & 1 | _QUADRANT[state, digit] >> 1 << 4) << level
        state = _STATE[state, digit]
    return cell, 256 * state


_CELL, _WITHIN = _four_levels()
_VISIT = _CELL.reshape(4, 256).argsort().ravel()


def distances_along(points: NDArray[np.integer]) -> NDArray[np.int64]:
    """[N, 2] -> [N]"""
    x, y = points.T.astype(np.int64)
    distance, state = np.zeros_like(x), np.zeros_like(x)
    for level in reversed(range(0, _LEVELS, 4)):
        visit = _VISIT[state + (x >> level & 15) + 16 * (y >> level & 15)]
        distance, state = distance << 8 | visit, _WITHIN[state + visit]
    return distance


def points_at(distances: NDArray[np.int64]) -> NDArray[np.int32]:
    """[N] -> [N, 2]"""
    x, y, state = np.zeros((3, len(distances)), np.int64)
    for level in reversed(range(0, _LEVELS, 4)):
        index = state + (distances >> 2 * level & 255)
        x, y, state = x << 4 | _CELL[index] & 15, y << 4 | _CELL[index] >> 4, _WITHIN[index]
    return np.stack([x, y], 1).astype(np.int32)
