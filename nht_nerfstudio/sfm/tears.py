"""Tears: places where two shots in a row overlap well, and yet the model does not join them.

Round a long loop, small errors add up, above all where flat ground leaves each pair's rotation ambiguous. The global
mapper then puts the whole error between two views.
"""

from collections.abc import Sequence

import numpy as np

from nht_nerfstudio.sfm.database import Pair
from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.report import listed

# Shots with this many verified matches surely show the same place, and then share far more points than the next.
_SURE_MATCHES = 100
_MIN_SHARED_POINTS = 3


def tear_warnings(model: Model, inlier_counts: dict[Pair, int], names: Sequence[str]) -> list[str]:
    if not (tears := _find_tears(model, inlier_counts)):
        return []
    return [
        f"The poses do not join up after {listed([names[index] for index in tears])}, so the scene may show twice "
        "there. Keep things at several distances in view, or film a shorter walk."
    ]


def _find_tears(model: Model, inlier_counts: dict[Pair, int]) -> list[int]:
    """Returns the shots after which the model is torn.

    Only shots in a row count. Distant ones that match and are not joined may rightly be two things that look alike.
    """
    tears = []
    for index, shot in model.shots.items():
        following = model.shots.get(index + 1)
        if following is None or inlier_counts.get((index, index + 1), 0) < _SURE_MATCHES:
            continue
        if len(np.intersect1d(shot.point_rows, following.point_rows)) < _MIN_SHARED_POINTS:
            tears.append(index)
    return tears
