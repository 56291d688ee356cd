"""Real scale from GPS tags: the model is set in metres, with x east, y north and z up.

Its origin is the middle of the cameras. So the place on the Earth is in poses.json, and in no run or export.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from nht_nerfstudio.console import say
from nht_nerfstudio.media.exif import Location
from nht_nerfstudio.sfm.model import Model
from nht_nerfstudio.sfm.report import Georeference
from nht_nerfstudio.sfm.shots import Shot

# These are the radius and the squared eccentricity of WGS 84.
_EARTH_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990e-3

_MIN_TAGS = 5
_TRIALS = 100
# No tag is taken to be better than this, in metres, and one that is off by so many times the usual error is wrong.
_MIN_ERROR = 0.05
_OUTLIER_ERRORS = 4
# A receiver's error drifts slowly, so any number of tags tell no more than so many independent ones.
_INDEPENDENT_TAGS = 8
# People hold a camera's sides level to about this angle, and its top, or its back if it looks down, up to the next.
_ROLL = math.radians(4)
_TILT = math.radians(25)
# The scale is taken if its standard error is under this share.
_MAX_SCALE_ERROR = 0.1


def local_positions(shots: Sequence[Shot]) -> np.ndarray:
    """Returns [N, 3] metres east, north and up from the middle of the tags, with NaN for what a shot lacks."""
    origin = _middle(shots)
    return np.array([_offset(shot.location, origin) if shot.location and origin else [np.nan] * 3 for shot in shots])


def in_metres(model: Model, shots: Sequence[Shot]) -> tuple[Model, Georeference | None]:
    """Returns the model as it is, and None, unless enough tags agree with it."""
    positions = local_positions(shots)
    tagged = [index for index in model.shots if np.isfinite(positions[index, 0])]
    origin = _middle(shots)
    if origin is None or len(tagged) < _MIN_TAGS:
        return model, None
    centres = np.array([model.shots[index].centre for index in tagged])
    axes = np.array([model.shots[index].rotation.as_matrix() for index in tagged])
    fit = _Fit(centres, axes, positions[tagged])
    if not fit.solve():
        say("The GPS tags lie too close together, or disagree with the poses, so the capture has no real scale.")
        return model, None

    middle = np.mean([shot.centre for shot in model.shots.values()], axis=0)
    east, north, up = fit.place(middle)
    across, along = _metres_per_degree(origin.latitude)
    altitude = None if origin.altitude is None else origin.altitude + up
    place = Location(origin.latitude + north / along, _wrapped(origin.longitude + east / across), altitude)
    scale_error, north_error, level_error = fit.standard_errors
    georeference = Georeference(*place, int(fit.agree.sum()), fit.errors[0], scale_error, north_error, level_error)
    return model.moved(fit.rotation, fit.scale, -fit.scale * fit.rotation.apply(middle)), georeference


class _Fit:
    """The similarity from the model to the tags. A straight walk leaves its roll open, so the cameras' counts too."""

    def __init__(self, centres: np.ndarray, axes: np.ndarray, tags: np.ndarray) -> None:
        """`axes` [N, 3, 3] has each camera's right, down and forward in its rows."""
        self._middle = centres.mean(axis=0)
        self._centres = centres - self._middle
        self._rights = axes[:, 0]
        top, back = -axes[:, 1].mean(axis=0), -axes[:, 2].mean(axis=0)
        up = back if np.linalg.norm(top) < 0.5 < np.linalg.norm(back) else top
        self._up = up / max(float(np.linalg.norm(up)), 1e-9)
        self._tags = tags
        self.agree = np.ones(len(tags), dtype=bool)
        self.errors = (1.0, 1.0)
        """The tags' usual errors, sideways and in height, in metres."""
        self.rotation, self.scale, self._shift = Rotation.identity(), 1.0, np.zeros(3)
        self.standard_errors = (math.inf,) * 3
        """Those of the scale, as a share, and of north and of the level, in degrees."""

    def place(self, centres: np.ndarray) -> np.ndarray:
        return self.scale * self.rotation.apply(centres - self._middle) + self._shift

    def solve(self) -> bool:
        """Tells whether the tags give a scale."""
        if not self._start():
            return False
        for _ in range(4):
            misses = self.place(self._centres + self._middle) - self._tags
            sideways = np.linalg.norm(misses[:, :2], axis=1)
            heights = np.abs(misses[np.isfinite(misses[:, 2]), 2])
            error = max(_MIN_ERROR, float(np.median(sideways)) * len(sideways) / (len(sideways) - 2))
            # A phone may state one altitude for a whole walk, which then only seems exact.
            self.errors = error, max(error, 1.5 * float(np.median(heights)) if len(heights) else 0.0)
            self.agree = sideways < _OUTLIER_ERRORS * error
            solution = least_squares(self._residuals, np.zeros(7), x_scale="jac")
            self.rotation, self.scale, self._shift = self._stepped(solution.x)
        variances = np.diag(np.linalg.pinv(solution.jac.T @ solution.jac, rcond=1e-14))
        north, level = np.degrees(np.sqrt([variances[2], variances[:2].sum()])).tolist()
        self.standard_errors = math.sqrt(variances[3]), north, level
        spread = np.median(np.linalg.norm(self._tags[:, :2] - np.median(self._tags[:, :2], axis=0), axis=1))
        return self.standard_errors[0] < _MAX_SCALE_ERROR and spread > 2 * self.errors[0]

    def _start(self) -> bool:
        """Keeps the similarity of three tags that has the least median error."""
        heights = np.nan_to_num(self._tags[:, 2], nan=0.0)
        tags = np.column_stack([self._tags[:, :2], heights])
        random = np.random.default_rng(0)
        least = math.inf
        for _ in range(_TRIALS):
            chosen = random.choice(len(tags), 3, replace=False)
            source, target = (points[chosen] - points[chosen].mean(axis=0) for points in (self._centres, tags))
            source_size, target_size = float(np.linalg.norm(source)), float(np.linalg.norm(target))
            if source_size < 1e-9 or target_size < _MIN_ERROR:
                continue
            covariance = target.T @ source / (source_size * target_size) + 0.05 * np.outer((0, 0, 1), self._up)
            left, _, right = np.linalg.svd(covariance)
            rotation = Rotation.from_matrix(left * (1, 1, np.linalg.det(left @ right)) @ right)
            placed = target_size / source_size * rotation.apply(self._centres)
            shift = np.median(tags - placed, axis=0)
            if (error := float(np.median(np.linalg.norm((placed + shift - tags)[:, :2], axis=1)))) < least:
                least = error
                self.rotation, self.scale, self._shift = rotation, target_size / source_size, shift
        return least < math.inf

    def _stepped(self, step: np.ndarray) -> tuple[Rotation, float, np.ndarray]:
        return Rotation.from_rotvec(step[:3]) * self.rotation, self.scale * math.exp(step[3]), self._shift + step[4:]

    def _residuals(self, step: np.ndarray) -> np.ndarray:
        rotation, scale, shift = self._stepped(step)
        misses = (scale * rotation.apply(self._centres) + shift - self._tags)[self.agree]
        misses = np.nan_to_num(misses / np.array(self.errors)[[0, 0, 1]]).clip(
            -_OUTLIER_ERRORS * 2, _OUTLIER_ERRORS * 2
        )
        weight = math.sqrt(min(1, _INDEPENDENT_TAGS / len(misses)))
        rolls = rotation.apply(self._rights)[:, 2] / _ROLL / math.sqrt(len(self._rights))
        return np.concatenate([weight * misses.ravel(), rolls, (rotation.apply(self._up) - (0, 0, 1)) / _TILT])


def _middle(shots: Sequence[Shot]) -> Location | None:
    """Returns the tag of median latitude, which is a true one even where the tags straddle the date line."""
    locations = sorted((shot.location for shot in shots if shot.location), key=lambda location: location[:2])
    if not locations:
        return None
    altitudes = [location.altitude for location in locations if location.altitude is not None]
    return locations[len(locations) // 2]._replace(altitude=float(np.median(altitudes)) if altitudes else None)


def _offset(location: Location, origin: Location) -> list[float]:
    """Over the few kilometres of a capture, the Earth is flat to far less than a tag's error."""
    across, along = _metres_per_degree(origin.latitude)
    up = math.nan if location.altitude is None or origin.altitude is None else location.altitude - origin.altitude
    return [_wrapped(location.longitude - origin.longitude) * across, (location.latitude - origin.latitude) * along, up]


def _metres_per_degree(latitude: float) -> tuple[float, float]:
    """Returns those of longitude and of latitude."""
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(latitude)) ** 2
    normal = math.radians(_EARTH_RADIUS) / math.sqrt(flattening)
    return normal * math.cos(math.radians(latitude)), normal * (1 - _ECCENTRICITY_SQUARED) / flattening


def _wrapped(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
