"""Checking camera poses, and relating two sets of poses of the same photos."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from nht_nerfstudio.errors import InputError

# Far beyond any map's coordinates, and small enough to square without overflow.
MAX_COORDINATE = 1e15
# Two sets of poses are the same reconstruction if the typical camera agrees to within this,
# in radians and as a share of the cameras' spread.
_ALIGNMENT_TOLERANCE = 0.02


def checked_pose(where: str, matrix: np.ndarray) -> np.ndarray:
    """The rigid [3, 4] pose in a 3x4 or 4x4 matrix, less any uniform scale of its axes."""
    if not (np.abs(matrix) < MAX_COORDINATE).all():
        raise InputError(f"{where}: the pose has NaN, infinite or absurd values. Remove the photo, or pose it again.")
    if len(matrix) == 4 and not np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-4):
        raise InputError(f"{where}: the matrix does not end in the row 0 0 0 1. Write it row by row, not by columns.")
    left, stretch, right = np.linalg.svd(matrix[:3, :3])
    if stretch[2] <= 0.98 * stretch[0] or np.linalg.det(left @ right) < 0:
        raise InputError(
            f"{where}: the pose is mirrored, sheared or flat, not a rotation. "
            "Export the poses again, with right-handed axes."
        )
    return np.column_stack([left @ right, matrix[:3, 3]])


def carry_points(
    points: np.ndarray,
    source_names: Sequence[PurePath],
    source_poses: np.ndarray,
    target_names: Sequence[PurePath],
    target_poses: np.ndarray,
) -> np.ndarray | None:
    """Moves points by the similarity that takes the source poses to the target poses of the same photos.

    None if no such similarity exists, or if the shared photos are too few to tell its scale.
    """
    pairs = _pair_by_name(source_names, target_names)
    if len(pairs) < 2:
        return None
    source, target = source_poses[[i for i, _ in pairs]], target_poses[[j for _, j in pairs]]
    turns = target[:, :, :3] @ source[:, :, :3].transpose(0, 2, 1)
    left, _, right = np.linalg.svd(turns.mean(axis=0))
    rotation = left @ right
    source_centre, target_centre = source[:, :, 3].mean(axis=0), target[:, :, 3].mean(axis=0)
    before, after = (source[:, :, 3] - source_centre) @ rotation.T, target[:, :, 3] - target_centre
    if not before.any() or not after.any():
        return None
    scale = np.linalg.norm(after) / np.linalg.norm(before)
    slip = np.median(np.linalg.norm(after - scale * before, axis=1)) / np.linalg.norm(after, axis=1).mean()
    twist = np.median(np.linalg.norm(turns - rotation, ord=2, axis=(1, 2)))
    if max(slip, twist) > _ALIGNMENT_TOLERANCE:
        return None
    return scale * (points - source_centre) @ rotation.T + target_centre


def _pair_by_name(source: Sequence[PurePath], target: Sequence[PurePath]) -> list[tuple[int, int]]:
    """Pairs photos by file stem, with as many parent folders as it takes to tell the source photos apart."""

    def key(name: PurePath, depth: int) -> tuple[str, ...]:
        return (*name.parts[:-1], name.stem)[-depth:]

    for depth in range(1, max(len(name.parts) for name in source) + 1):
        index = {key(name, depth): i for i, name in enumerate(source)}
        if len(index) == len(source):
            return [(index[key(name, depth)], j) for j, name in enumerate(target) if key(name, depth) in index]
    return []
