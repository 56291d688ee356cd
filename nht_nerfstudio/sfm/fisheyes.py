"""Telling a fisheye from its matches, which an epipolar geometry fits only once the lens's bending is undone."""

import math
from dataclasses import replace

import numpy as np

from nht_nerfstudio.console import say
from nht_nerfstudio.sfm.cameras import camera_groups, first_cameras
from nht_nerfstudio.sfm.database import Database
from nht_nerfstudio.sfm.shots import Shot

_SAMPLED_PAIRS = 16
_MIN_MATCHES = 60
_MOST_MATCHES = 400
# These are the tried angles from the axis to the end of the picture's longer side. The first is all but a pinhole.
_TRIED_ANGLES = np.radians([1, 12, 20, 27, 33, 39, 45, 51, 57, 63, 70, 77, 84, 91, 98, 105, 112])
# A pinhole's two radial terms serve a lens that bends less.
_MIN_ANGLE = math.radians(37)
# A fisheye must leave at most this share of a pinhole's misfit. One that shows its circle needs no proof.
_MISFIT_SHARE = 0.75
_PIXELS_OF_NOISE = 1.0


def with_fisheyes(shots: list[Shot], database: Database) -> list[Shot]:
    """Returns the shots, of which those of a fisheye have that lens and its focal length."""
    shots = list(shots)
    counts = database.inlier_counts()
    cameras = first_cameras(shots)
    for group in camera_groups(shots):
        shot = shots[group[0]]
        members = set(group)
        pairs = [pair for pair, count in counts.items() if count >= _MIN_MATCHES and members.issuperset(pair)]
        if len(pairs) < 3 or cameras.records[cameras.id_from_shot[group[0]] - 1].model == "EQUIRECTANGULAR":
            continue
        # Views that are far apart show the bending best, and have the fewest matches.
        pairs = sorted(pairs, key=counts.__getitem__)[: max(_SAMPLED_PAIRS, len(pairs) * 2 // 3)]
        misfits = sum(_misfits(database, pair, shot) for pair in pairs[:: max(1, len(pairs) // _SAMPLED_PAIRS)])
        angle = _TRIED_ANGLES[np.argmin(misfits)]
        is_proven = np.min(misfits) < _MISFIT_SHARE * np.ravel(misfits)[0]
        if angle < _MIN_ANGLE or not (is_proven or shot.lens == "fisheye"):
            continue
        if shot.lens != "fisheye":
            say(f"{shot.name} and {len(group) - 1} more views are of a fisheye of {np.degrees(2 * angle):.0f}°.")
        for index in group:
            shots[index] = replace(shots[index], lens="fisheye", focal=float(0.5 / angle))
    return shots


def _misfits(database: Database, pair: tuple[int, int], shot: Shot) -> np.ndarray:
    """Returns a robust mean of the pair's Sampson errors for each of the tried angles."""
    size = np.array(shot.working_size)
    verified, matches = (database.matched_positions(pair, flag) - size * shot.centre for flag in (True, False))
    verified = verified[:, :: 1 + verified.shape[1] // _MOST_MATCHES]
    matches = matches[:, :: 1 + matches.shape[1] // _MOST_MATCHES]
    misfits = []
    for angle in _TRIED_ANGLES:
        focal = size.max() / 2 / angle
        epipolar = _Epipolar(verified, focal)
        matrix = epipolar.fit(np.ones(verified.shape[1]))
        # The matches near the rim, which tell most, are the ones that a pinhole's verification has dropped.
        epipolar = _Epipolar(matches, focal)
        for noise in (8, 4, 2, 1, 1):
            errors, slopes = epipolar.errors(matrix)
            matrix = epipolar.fit(1 / (1 + np.square(errors / (noise * _PIXELS_OF_NOISE))) / slopes)
        squares = np.square(epipolar.errors(matrix)[0] / _PIXELS_OF_NOISE)
        misfits.append(np.mean(squares / (1 + squares)))
    return np.array(misfits)


class _Epipolar:
    """The matches [2, M, 2] of an equidistant fisheye, in pixels from its centre, as rays."""

    def __init__(self, matches: np.ndarray, focal: float) -> None:
        # Stretching the rays sideways keeps the fit well conditioned at any focal length.
        stretch = np.array([focal, focal, np.abs(matches).max() + 1])
        self._rays, *moved = (
            _rays(matches + shift, focal) * stretch / stretch[2] for shift in ((0, 0), (1, 0), (0, 1))
        )
        self._by_pixel = np.stack(moved) - self._rays

    def fit(self, weights: np.ndarray) -> np.ndarray:
        rows = (self._rays[1, :, :, None] * self._rays[0, :, None, :]).reshape(-1, 9) * weights[:, None]
        left, values, right = np.linalg.svd(np.linalg.eigh(rows.T @ rows)[1][:, 0].reshape(3, 3))
        return left * (*values[:2], 0) @ right

    def errors(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each match's distance in pixels, and the slope of the constraint by which it was divided."""
        lines = np.stack([self._rays[1] @ matrix, self._rays[0] @ matrix.T])
        slopes = np.sqrt(np.square((self._by_pixel * lines).sum(axis=-1)).sum(axis=(0, 1))) + 1e-12
        return (lines[0] * self._rays[0]).sum(axis=-1) / slopes, slopes


def _rays(offsets: np.ndarray, focal: float) -> np.ndarray:
    angles = np.linalg.norm(offsets, axis=-1, keepdims=True) / focal
    return np.concatenate([offsets / focal * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)
