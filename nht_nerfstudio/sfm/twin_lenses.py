"""The two lenses of a 360° camera. They look away from each other, so a short walk may give each a model of its own.

Both are in one place at each moment, and the second is turned half round from the first. That joins their models.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.rigidity import trusted_part
from nht_nerfstudio.sfm.shots import Shot

_MIN_MOMENTS = 3
# A sensor may lie on its side, so the second lens's picture is rolled by one of these.
_HALF_TURNS = Rotation.from_euler("yz", [(180, roll) for roll in (0, 90, 180, 270)], degrees=True)
# The lenses must then agree to this share of the walk's size, and to this angle.
_MAX_MISS = 0.1
_MAX_ANGLE = np.radians(3)
# The turn between the lenses is known to about this angle, and a pose to a tenth of it.
_TURN_WEIGHT = 0.1


def with_both_lenses(models: Sequence[Model], shots: Sequence[Shot]) -> Model | None:
    """Returns one model of both lenses, or None if there are no such lenses, or if their matches have joined them."""
    index_from_name = {shot.name: index for index, shot in enumerate(shots)}
    first_from_second = {index: index_from_name[shot.twin] for index, shot in enumerate(shots) if shot.twin}
    if not first_from_second or not models:
        return None
    first, second = (_largest_of(models, set(lens)) for lens in (first_from_second.values(), first_from_second))
    largest = max(len(trusted_part(model).shots) for model in models)
    pairs = [(one, other) for other, one in first_from_second.items() if one in first.shots and other in second.shots]
    if len(pairs) < _MIN_MOMENTS or largest >= len(first.shots) + len(second.shots):
        return None

    centres, other_centres = np.array([(first.shots[a].centre, second.shots[b].centre) for a, b in pairs]).swapaxes(
        0, 1
    )
    walk, other_walk = centres - centres.mean(axis=0), other_centres - other_centres.mean(axis=0)
    size, other_size = np.linalg.norm(walk), np.linalg.norm(other_walk)
    rotations = Rotation.concatenate([first.shots[one].rotation for one, _ in pairs])
    other_rotations = Rotation.concatenate([second.shots[other].rotation for _, other in pairs])

    def joined(turn: Rotation) -> tuple[float, Rotation]:
        """Returns the miss, and the rotation from the second model to the first. The walk's shape counts most."""
        by_turn = (rotations.inv() * turn.inv() * other_rotations).mean()
        covariance = walk.T @ other_walk / (size * other_size) + _TURN_WEIGHT**2 * by_turn.as_matrix()
        left, _, right = np.linalg.svd(covariance)
        rotation = Rotation.from_matrix(left * (1, 1, np.linalg.det(left @ right)) @ right)
        miss = np.linalg.norm(rotation.apply(other_walk) / other_size - walk / size) / _MAX_MISS
        angle = (other_rotations * rotation.inv() * rotations.inv() * turn.inv()).magnitude().mean() / _MAX_ANGLE
        return max(miss, angle), rotation

    miss, rotation = min((joined(_HALF_TURNS[k]) for k in range(len(_HALF_TURNS))), key=lambda result: result[0])
    if not miss < 1:
        return None
    scale = float(size / other_size)
    second = second.moved(rotation, scale, centres.mean(axis=0) - scale * rotation.apply(other_centres.mean(axis=0)))
    shifted = {
        index: replace(shot, point_rows=shot.point_rows + len(first.points)) for index, shot in second.shots.items()
    }
    arrays = (np.concatenate([getattr(first, name), getattr(second, name)]) for name in ("points", "colors", "errors"))
    return Model(first.shots | shifted, *arrays)


def _largest_of(models: Sequence[Model], lens: set[int]) -> Model:
    parts = [
        model.with_shots({index: shot for index, shot in model.shots.items() if index in lens}) for model in models
    ]
    return max(map(trusted_part, parts), key=lambda model: len(model.shots))
