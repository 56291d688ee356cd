"""Guided matching. A pair's few sure matches tell where each nearby feature must lie in the other shot.

Among the few features there, the ratio test passes many that it would fail among all. COLMAP's own guided matching
searches along the whole epipolar line, which is ten times as slow and lets false matches in.
"""

import numpy as np
from scipy.spatial import KDTree

from nht_nerfstudio.sfm.database import Database, Pair

# An affine map of so many sure matches predicts a feature's place, this share of the longer side from the nearest.
_ANCHORS = 8
_REACH = 0.08
_CANDIDATES = 24
# A match lies within so many pixels of its prediction, and this share of the way to the nearest sure match.
_TOLERANCE = 5.0
_TOLERANCE_GROWTH = 0.15
_MAX_RATIO = 0.85
_MIN_COSINE = 0.8
_ROUNDS = 3


def guided_matches(database: Database, pair: Pair, side: int) -> np.ndarray:
    """Returns [M, 2] feature indices, the verified matches among them. `side` is the pictures' longer one."""
    first, second = (database.keypoints(shot) for shot in pair)
    wanted, offered = (_unit_descriptors(database, shot) for shot in pair)
    matches = database.matches(pair, verified=True).astype(int)
    if len(second) < _CANDIDATES:
        return matches
    second_tree = KDTree(second)
    for _ in range(_ROUNDS):
        anchors = _consistent(first[matches[:, 0]], second[matches[:, 1]])
        if anchors.shape[1] < _ANCHORS:
            break
        distances, nearest = KDTree(anchors[0]).query(first, _ANCHORS)
        rows = np.setdiff1d(np.flatnonzero(distances[:, 0] < _REACH * side), matches[:, 0])
        predicted = _predict(first[rows], anchors[:, nearest[rows]])
        offsets, candidates = second_tree.query(predicted, _CANDIDATES)
        cosines = (offered[candidates] @ wanted[rows, :, None])[..., 0]
        runner_up, best = np.argsort(cosines, axis=1)[:, -2:].T
        each = np.arange(len(rows))
        is_near = offsets[each, best] < _TOLERANCE + _TOLERANCE_GROWTH * distances[rows, 0]
        is_distinct = 1 - cosines[each, best] < _MAX_RATIO**2 * (1 - cosines[each, runner_up])
        found = np.flatnonzero(is_near & is_distinct & (cosines[each, best] > _MIN_COSINE))
        found = found[np.argsort(-cosines[found, best[found]], kind="stable")]
        matches = np.concatenate([matches, np.column_stack([rows[found], candidates[found, best[found]]])])
        # A feature of the second shot keeps the first match that it got.
        matches = matches[np.sort(np.unique(matches[:, 1], return_index=True)[1])]
    return matches


def _unit_descriptors(database: Database, shot: int) -> np.ndarray:
    descriptors = database.descriptors(shot).astype(np.float32)
    return descriptors / np.linalg.norm(descriptors, axis=1, keepdims=True).clip(min=1)


def _consistent(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns [2, K, 2]: the matches that their neighbours predict. A false one may still lie on its epipolar line."""
    both = np.stack([first, second])[:, np.unique(first.round(), axis=0, return_index=True)[1]]
    if both.shape[1] <= _ANCHORS:
        return both[:, :0]
    distances, nearest = KDTree(both[0]).query(both[0], _ANCHORS + 1)
    misses = np.linalg.norm(_predict(both[0], both[:, nearest[:, 1:]]) - both[1], axis=1)
    return both[:, misses < 2 * _TOLERANCE + 2 * _TOLERANCE_GROWTH * np.median(distances, axis=1)]


def _predict(positions: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Maps [N, 2] positions, each by the affine map of its own anchors [2, N, K, 2]. Near ones weigh more."""
    offsets = anchors[0] - positions[:, None]
    terms = np.concatenate([offsets, np.ones_like(offsets[..., :1])], axis=2)
    weighted = (terms / (np.linalg.norm(offsets, axis=2, keepdims=True) + 20)).swapaxes(1, 2)
    steadied = weighted @ terms + np.diag([0.05, 0.05, 0])
    return positions + np.linalg.solve(steadied, weighted @ (anchors[1] - anchors[0]))[:, 2]
