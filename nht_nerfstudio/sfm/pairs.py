"""Which pairs of shots to match: neighbours in the order of shooting or by their GPS tags, and shots that look alike.

Each shot gets a fixed number of partners, so the cost of matching grows linearly. Those that look alike close the loop
of a walk, join several clips, and order photos whose names do not.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2

from nht_nerfstudio.sfm.database import Database, Pair

_WORDS = 48
_TRAINING_DESCRIPTORS = 20_000


class Reach(NamedTuple):
    """The partners that a shot gets."""

    gaps: tuple[int, ...]
    """The shots at these distances before and after it."""
    look_alikes: int
    nearest: int
    """So many by the GPS tags."""


def similarities(database: Database, shots: int) -> np.ndarray:
    """Returns [shots, shots] cosines between VLAD vectors, with the intra-normalisation of "All about VLAD" (2013)."""
    words = _vocabulary(database, shots)
    vectors = np.stack([_vlad(database.descriptors(shot).astype(np.float32), words) for shot in range(shots)])
    vectors = _unit_rows(vectors - vectors.mean(axis=0))
    return vectors @ vectors.T


def choose_pairs(similarity: np.ndarray, positions: np.ndarray, shots: Iterable[int], reach: Reach) -> set[Pair]:
    """`positions` [shots, 3] has the GPS tags in metres, and NaN where there is none."""
    count = len(similarity)
    gaps = reach.gaps
    pairs: set[Pair] = set()
    for shot in shots:
        neighbours = [other for gap in gaps for other in (shot - gap, shot + gap) if 0 <= other < count]
        by_likeness = np.argsort(-similarity[shot], kind="stable")
        distances = np.abs(by_likeness - shot)
        # Near shots always look most alike, so the distant ones that close a loop get places of their own.
        nearby = by_likeness[(distances > 0) & (distances <= 2 * max(gaps)) & ~np.isin(distances, gaps)]
        distant = by_likeness[distances > 2 * max(gaps)]
        metres = np.linalg.norm(positions[by_likeness, :2] - positions[shot, :2], axis=1)
        # Photos with the very same tag were taken before the receiver had a new fix, which tells nothing.
        nearest = by_likeness[metres > 0][np.argsort(metres[metres > 0], kind="stable")]
        others = (neighbours, nearby[: reach.look_alikes // 2], distant[: reach.look_alikes], nearest[: reach.nearest])
        pairs.update((min(shot, other), max(shot, other)) for other in np.concatenate(others).astype(int).tolist())
    return pairs


def pairs_by_way_of_others(inlier_counts: dict[Pair, int], shots: Iterable[int], most: int) -> set[Pair]:
    """Gives each shot the untried partners that match its own partners best."""
    partners: dict[int, dict[int, int]] = defaultdict(dict)
    for (first, second), count in inlier_counts.items():
        partners[first][second] = partners[second][first] = count
    pairs: set[Pair] = set()
    for shot in shots:
        scores: Counter[int] = Counter()
        for partner, count in partners[shot].items():
            for other, other_count in partners[partner].items():
                if other != shot and other not in partners[shot] and count and other_count:
                    scores[other] += min(count, other_count)
        pairs.update((min(shot, other), max(shot, other)) for other, _ in scores.most_common(most))
    return pairs


def _vocabulary(database: Database, shots: int) -> np.ndarray:
    """Clusters a sample of the capture's own descriptors, so that no vocabulary has to be downloaded."""
    random = np.random.default_rng(0)
    per_shot = 1 + _TRAINING_DESCRIPTORS // shots
    sample = np.concatenate([random.permutation(database.descriptors(shot))[:per_shot].copy() for shot in range(shots)])
    if len(sample) < _WORDS:
        return np.zeros((1, sample.shape[1]), dtype=np.float32)
    first_words = random.permutation(sample)[:_WORDS].astype(np.float32)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        words, _ = kmeans2(sample.astype(np.float32), first_words, minit="matrix")
    return words


def _vlad(descriptors: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Sums, for each word, the offsets from it of the descriptors to which it is the nearest."""
    nearest = (descriptors @ words.T - np.square(words).sum(axis=1) / 2).argmax(axis=1)
    membership = np.eye(len(words), dtype=np.float32)[nearest].T
    return _unit_rows(membership @ descriptors - membership.sum(axis=1, keepdims=True) * words).ravel()


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)
