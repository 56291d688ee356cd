"""Photos that were cropped at different places. They share a focal length, and each has its own principal point.

A turn of the camera all but makes up for a shifted principal point, so the mapper poses such photos with a small error
and a wrong focal length. COLMAP cannot share one intrinsic and free another, so this is a bundle adjustment of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from nht_nerfstudio.console import progress
from nht_nerfstudio.sfm.cameras import is_pinhole
from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.shots import Shot

_MIN_PHOTOS = 5
# The trial has so many of the longest tracks of each of so many photos.
_TRIAL_TRACKS = 150
_TRIAL_PHOTOS = 40
_ITERATIONS = 250
# The photos were cropped if their own principal points leave this share of the cost per degree of freedom, and
# typically lie this share of the longer side apart. A stabilised lens moves them less.
_COST_SHARE = 0.8
_MIN_SPREAD = 0.02
# This weighs the squared distance of a principal point from the middle, as a share of the longer side, against the
# squared error of each of its photo's observations. Where the photos leave a choice, it takes the least shifts.
_PULL = 0.5
_PULL_THAT_FIXES = 1e6

# A shot has a turn, a shift and a principal point of its own. The focal length and two radial terms are shared.
_OWN = 8
_SHARED = 3


def with_own_principal_points(model: Model, shots: Sequence[Shot]) -> Model | None:
    """Returns None unless the model is of photos that were cropped."""
    if len(model.shots) < _MIN_PHOTOS or any(shots[index].moment for index in model.shots):
        return None
    if not all(is_pinhole(shot.camera) for shot in model.shots.values()):
        return None
    trial = _trial_part(model)
    if len(trial.shots) < _MIN_PHOTOS:
        return None
    free = _Adjustment(trial, shots)
    free.run()
    if free.spread < _MIN_SPREAD:
        return None
    # Photos that were only resized, or that have other lenses, are no worse under the mapper's own cameras.
    mapped = _Adjustment(trial, shots, as_mapped=True)
    mapped.run()
    if not free.cost_per_freedom < _COST_SHARE * mapped.cost_per_freedom:
        return None
    whole = _Adjustment(model, shots)
    whole.run()
    return whole.model()


def _trial_part(model: Model) -> Model:
    part = model.with_shots(dict(list(model.shots.items())[:_TRIAL_PHOTOS]))
    lengths = np.bincount(np.concatenate([shot.point_rows for shot in part.shots.values()]), minlength=len(part.points))
    chosen = np.zeros(len(part.points), dtype=bool)
    for shot in part.shots.values():
        chosen[shot.point_rows[np.argsort(-lengths[shot.point_rows], kind="stable")[:_TRIAL_TRACKS]]] = True
    seen = {index: chosen[shot.point_rows] for index, shot in part.shots.items()}
    return part.with_shots(
        {
            index: replace(shot, positions=shot.positions[seen[index]], point_rows=shot.point_rows[seen[index]])
            for index, shot in part.shots.items()
            if seen[index].sum() > _OWN
        }
    )


class _State(NamedTuple):
    rotations: Rotation
    translations: np.ndarray
    principal_points: np.ndarray
    """[S, 2] in the pixels of the working copies."""
    lenses: np.ndarray
    """[G, 3] the focal length, in the photos' own pixels, and the radial terms."""
    points: np.ndarray


class _Adjustment:
    """Levenberg-Marquardt with a Schur complement and a Cauchy loss."""

    def __init__(self, model: Model, shots: Sequence[Shot], as_mapped: bool = False) -> None:
        """`as_mapped` keeps the mapper's cameras: one for each size, with its principal point fixed."""
        self._model = model
        self._as_mapped = as_mapped
        posed = list(model.shots.values())
        own = [shots[index] for index in model.shots]
        keys = [shot.group if self._as_mapped else shot.camera for shot in own]
        self._lens_of = np.array([list(dict.fromkeys(keys)).index(key) for key in keys])
        self._scales = np.array([shot.working_size[0] / shot.width for shot in own])
        self._sides = np.array([max(shot.working_size) for shot in own])[:, None]
        self._shot_of = np.repeat(np.arange(len(posed)), [len(shot.point_rows) for shot in posed])
        self._point_of = np.concatenate([shot.point_rows for shot in posed])
        self._sums = sparse.identity(len(model.points), format="csr")[self._point_of].T
        self._positions = np.concatenate([shot.positions for shot in posed])
        pull = _PULL_THAT_FIXES if as_mapped else _PULL
        self._prior = np.sqrt(pull * np.bincount(self._shot_of))[:, None] / self._sides

        stated = np.array([(*shot.camera.parameters, 0, 0)[:5] for shot in posed])
        self._middles = stated[:, 1:3]
        lenses = np.column_stack([stated[:, 0] / self._scales, stated[:, 3:]])
        self._state = _State(
            Rotation.concatenate([shot.rotation for shot in posed]),
            np.array([shot.tvec for shot in posed]),
            self._middles,
            np.array([np.median(lenses[self._lens_of == lens], axis=0) for lens in range(self._lens_of.max() + 1)]),
            model.points,
        )

    @property
    def spread(self) -> float:
        shifts = (self._state.principal_points - self._middles) / self._sides
        return float(np.median(np.linalg.norm(shifts - np.median(shifts, axis=0), axis=1)))

    @property
    def cost_per_freedom(self) -> float:
        unknowns = self._state.points.size + self._state.lenses.size + len(self._scales) * (6 if self._as_mapped else 8)
        return self._cost(self._state) / max(1, self._positions.size - unknowns)

    def run(self) -> None:
        damping = 1e-4
        cost = self._cost(self._state)
        for _ in progress(range(_ITERATIONS), _ITERATIONS, "Looking for crops"):
            stepped = self._with_settled_points(self._stepped(damping))
            new_cost = self._cost(stepped)
            if not new_cost < cost:
                damping *= 5
                continue
            self._state, gain, cost = stepped, 1 - new_cost / cost, new_cost
            damping = max(damping / 4, 1e-9)
            if gain < 2e-4 and damping < 1e-7:
                return

    def model(self) -> Model:
        state = self._state
        errors = np.linalg.norm(self._project(state)[0] - self._positions, axis=1, keepdims=True)
        posed = {}
        for place, (index, shot) in enumerate(self._model.shots.items()):
            focal, *radial = state.lenses[self._lens_of[place]]
            parameters = (focal * self._scales[place], *state.principal_points[place], *radial)
            camera = shot.camera._replace(id=index + 1, model="RADIAL", parameters=tuple(map(float, parameters)))
            qvec = np.roll(state.rotations[place].as_quat(), 1)
            posed[index] = replace(shot, camera=camera, qvec=qvec, tvec=state.translations[place])
        by_shot = {index: errors[self._shot_of == place] for place, index in enumerate(posed)}
        return Model(posed, state.points, self._model.colors, self._model.track_means(by_shot)[:, 0])

    def _project(self, state: _State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the [O, 2] pixels, and their derivatives by the camera [O, 2, 11] and by the point [O, 2, 3]."""
        matrices = state.rotations.as_matrix()[self._shot_of]
        seen = (matrices @ state.points[self._point_of, :, None])[..., 0] + state.translations[self._shot_of]
        flat = seen[:, :2] / seen[:, 2:]
        focal, k1, k2 = state.lenses[self._lens_of[self._shot_of]].T[..., None]
        scale = self._scales[self._shot_of, None]
        square = np.square(flat).sum(axis=1, keepdims=True)
        bend = 1 + k1 * square + k2 * square**2
        pixels = scale * focal * bend * flat + state.principal_points[self._shot_of]

        identity = np.broadcast_to(np.eye(2), (len(flat), 2, 2))
        by_flat = bend[..., None] * identity + (2 * k1 + 4 * k2 * square)[..., None] * flat[..., None] * flat[:, None]
        by_seen = (scale * focal / seen[:, 2:])[..., None] * by_flat @ np.dstack([identity, -flat])
        by_lens = (scale * flat)[..., None] * np.hstack([bend, focal * square, focal * square**2])[:, None]
        return pixels, np.dstack([np.cross(seen[:, None], by_seen), by_seen, identity, by_lens]), by_seen @ matrices

    def _cost(self, state: _State) -> float:
        squares = np.square(self._project(state)[0] - self._positions).sum(axis=1)
        return float(np.log1p(squares).sum() + np.square(self._prior * (state.principal_points - self._middles)).sum())

    def _by_point(self, values: np.ndarray) -> np.ndarray:
        """Sums [O, ...] over each point's observations."""
        return (self._sums @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def _with_settled_points(self, state: _State) -> _State:
        """Solves for the points alone. The cost's valley is curved, and a straight step soon leaves it."""
        for _ in range(2):
            pixels, _, by_point = self._project(state)
            errors = (pixels - self._positions)[..., None]
            weighted = by_point.swapaxes(1, 2) / (1 + np.square(errors).sum(axis=1, keepdims=True))
            blocks = self._by_point(weighted @ by_point)
            steps = np.linalg.solve(blocks + np.eye(3) * (1e-6 * blocks + 1e-12), self._by_point(weighted @ errors))
            state = state._replace(points=state.points - steps[..., 0])
        return state

    def _stepped(self, damping: float) -> _State:
        state = self._state
        pixels, by_camera, by_point = self._project(state)
        errors = pixels - self._positions
        weights = 1 / np.sqrt(1 + np.square(errors).sum(axis=1))[:, None, None]
        own_size = _OWN * len(self._scales)
        own_columns = _OWN * self._shot_of[:, None] + np.arange(_OWN)
        shared_columns = own_size + _SHARED * self._lens_of[self._shot_of, None] + np.arange(_SHARED)
        cameras = _jacobian(weights * by_camera, np.hstack([own_columns, shared_columns]), own_size + state.lenses.size)
        points = _jacobian(weights * by_point, 3 * self._point_of[:, None] + np.arange(3), state.points.size)
        residuals = (weights[..., 0] * errors).ravel()

        prior, pull = np.zeros((2, cameras.shape[1]))
        prior[:own_size].reshape(-1, _OWN)[:, 6:] = self._prior**2
        pull[:own_size].reshape(-1, _OWN)[:, 6:] = self._prior**2 * (state.principal_points - self._middles)
        blocks = self._by_point((weights * by_point).swapaxes(1, 2) @ (weights * by_point))
        blocks += np.eye(3) * (damping * blocks + 1e-12)
        inverse = sparse.bsr_matrix((np.linalg.inv(blocks), np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
        normal, coupling = cameras.T @ cameras, cameras.T @ points
        reduced = normal + sparse.diags(prior + damping * normal.diagonal() + 1e-12) - coupling @ inverse @ coupling.T
        point_gradient = points.T @ residuals
        step = spsolve(reduced.tocsc(), coupling @ (inverse @ point_gradient) - cameras.T @ residuals - pull)
        step = np.nan_to_num(step)

        own = step[:own_size].reshape(-1, _OWN)
        turns = Rotation.from_rotvec(own[:, :3])
        return _State(
            turns * state.rotations,
            turns.apply(state.translations) + own[:, 3:6],
            state.principal_points + own[:, 6:],
            state.lenses + step[own_size:].reshape(-1, _SHARED),
            state.points - (inverse @ (point_gradient + coupling.T @ step)).reshape(-1, 3),
        )


def _jacobian(blocks: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_matrix:
    """Spreads [O, 2, K] derivatives over the [O, K] columns of a matrix with two rows for each observation."""
    starts = np.arange(0, blocks.size + 1, blocks.shape[2])
    return sparse.csr_matrix((blocks.ravel(), columns.repeat(2, axis=0).ravel(), starts), (2 * len(blocks), width))
