"""Checking a capture's poses and points against each other and against the photos, and mending what is plainly wrong.

Poses are read in another convention if the photos agree with that one far better. Where the photos cannot tell, the
points decide. Then points that the cameras do not see are left out.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from nht_nerfstudio.data.capture import Capture
from nht_nerfstudio.data.photo_agreement import SmallPhoto, find_patches
from nht_nerfstudio.data.poses import OPENGL_FROM_OPENCV_AXES
from nht_nerfstudio.data.projection import can_project, project
from nht_nerfstudio.errors import InputError

# These layouts are written by many scripts, which do not all keep to the convention. Other layouts are doubted only
# if their cameras do not see their points.
_SCRIPTED_LAYOUTS = ("transforms", "blender")

_PAIRS = 6
# The photos of a pair are about this far apart: the angle between them in radians, plus their distance as a share of
# the cameras' spread. Nearer photos agree with any convention, and farther ones with none.
_PAIR_SEPARATION = 0.3
_MAX_NEIGHBOUR_RANK = 8
_MIN_PATCHES = 50
# A convention replaces the stated one if at least this share of patches is found, and this many times as many.
_MIN_FOUND_SHARE = 0.12
_MIN_GAIN = 2.5
# No other convention is tried if this share is found under the stated one. Half of it will do if the points agree too.
_CONVINCING_FOUND_SHARE = 0.3

_MAX_CAMERAS = 24
_MAX_POINTS = 10_000
# A camera sees the points if those in its image have a standard deviation of this share of the image's size.
_MIN_IMAGE_SPREAD = 0.01
# The points belong to the cameras if this share of the cameras sees them.
_MIN_SEEING_SHARE = 0.25
# The points speak for another convention if this share of the cameras then sees them.
_CONVINCING_SEEING_SHARE = 0.75
# The points are in another unit if they are this many times as far away as what the photos show.
_MAX_DISTANCE_RATIO = 20


class _Convention(NamedTuple):
    """A way in which a pose file may have been meant, relative to how its layout says to read it."""

    fault: str
    axes: tuple[int, int, int] = (1, 1, 1)
    is_inverse: bool = False
    weight: float = 1.0
    """A rare convention loses a near tie, as a round object can look alike under two of them."""

    def read(self, poses: np.ndarray) -> np.ndarray:
        """Returns the camera-to-world poses [N, 3, 4] with OpenGL's axes, if the file is in this convention."""
        rotations, positions = poses[:, :, :3], poses[:, :, 3:]
        if self.is_inverse:
            rotations = rotations.transpose(0, 2, 1)
            positions = -rotations @ positions
        return np.concatenate([rotations * self.axes, positions], axis=2)


_AS_STATED = _Convention("nothing")
_OTHER_CONVENTIONS = (
    _Convention("their y and z axes are reversed, as between OpenCV's axes and OpenGL's", OPENGL_FROM_OPENCV_AXES),
    _Convention("they are world-to-camera matrices with OpenCV's axes", OPENGL_FROM_OPENCV_AXES, is_inverse=True),
    _Convention("they are inverted, as between world-to-camera and camera-to-world", is_inverse=True),
    _Convention("their x and z axes are reversed, as between PyTorch3D's axes and OpenGL's", (-1, 1, -1), weight=0.95),
)


class _Evidence(NamedTuple):
    """What a few pairs of photos say of a set of poses."""

    found_share: float
    """This share of the patches was found again. It is 0 if the photos have too little to compare."""
    distance: float
    """The median distance of those patches from their cameras."""


def with_agreeing_geometry(capture: Capture) -> Capture:
    """Returns the capture with poses and points that agree, and a note on anything that was changed."""
    if not all(can_project(photo.intrinsics) for photo in capture.photos):
        return _without_points(capture, "No camera sees") if _is_speck(capture) else capture
    stated = capture.camera_to_worlds
    sees_points = capture.points is None or _seeing_share(capture, stated) >= _MIN_SEEING_SHARE
    if sees_points and capture.layout not in _SCRIPTED_LAYOUTS and not _is_far(capture, stated):
        return capture

    witness = _Witness(capture)
    convention = _choose_convention(capture, witness, sees_points)
    poses = convention.read(stated)
    if convention != _AS_STATED:
        symptom = "do not fit the photos" if sees_points else "look away from the seed points"
        photos = [replace(photo, camera_to_world=pose) for photo, pose in zip(capture.photos, poses, strict=True)]
        capture = replace(capture, photos=tuple(photos)).with_note(
            f"The cameras in {capture.source} {symptom}, most likely because {convention.fault}. That is corrected."
        )
    if capture.points is None:
        return capture
    if (seeing_share := _seeing_share(capture, poses)) < _MIN_SEEING_SHARE:
        return _without_points(capture, "Few cameras see" if seeing_share else "No camera sees")
    if _is_far(capture, poses):
        evidence = witness.evidence(convention)
        is_beyond = _point_distance(capture, poses) > _MAX_DISTANCE_RATIO * evidence.distance
        if evidence.found_share >= _MIN_FOUND_SHARE and is_beyond:
            return _without_points(capture, "The photos show things far nearer than")
    return capture


class _Witness:
    """Asks the photos about conventions. It decodes each photo and sweeps each convention only once."""

    def __init__(self, capture: Capture) -> None:
        self._capture = capture
        self._small = cache(lambda index: SmallPhoto.of(capture.photos[index]))
        self.evidence = cache(self._gather)

    def _gather(self, convention: _Convention) -> _Evidence:
        poses = convention.read(self._capture.camera_to_worlds)
        try:
            sweeps = [
                find_patches(self._small(first), poses[first], self._small(second), poses[second])
                for first, second in _pairs(poses)
            ]
        except InputError:  # A photo that is damaged or has the wrong shape is reported when it is loaded.
            sweeps = []
        patches = sum(one.patches for one in sweeps)
        if patches < _MIN_PATCHES:
            return _Evidence(0.0, math.nan)
        distances = np.concatenate([one.distances for one in sweeps])
        return _Evidence(len(distances) / patches, float(np.median(distances)) if len(distances) else math.nan)


def _choose_convention(capture: Capture, witness: _Witness, sees_points: bool) -> _Convention:
    def seeing_share(convention: _Convention) -> float:
        return _seeing_share(capture, convention.read(capture.camera_to_worlds))

    def support(convention: _Convention) -> float:
        """A share of patches that chance could give counts as none."""
        share = witness.evidence(convention).found_share
        return convention.weight * share if share >= _MIN_FOUND_SHARE else 0.0

    rivals = list(_OTHER_CONVENTIONS)
    convincing = _CONVINCING_FOUND_SHARE
    if sees_points and capture.points is not None:
        convincing /= 2
        rivals = [rival for rival in rivals if seeing_share(rival) >= _MIN_SEEING_SHARE]
    if sees_points and (not rivals or support(_AS_STATED) >= convincing):
        return _AS_STATED
    rivals.sort(key=support, reverse=True)
    if support(rivals[0]) > _MIN_GAIN * witness.evidence(_AS_STATED).found_share:
        return rivals[0]
    if sees_points:
        return _AS_STATED

    # It may be the points that are wrong, so they decide only for a convention that the photos like no less.
    plausible = (rival for rival in rivals if support(rival) >= support(_AS_STATED))
    return next((rival for rival in plausible if seeing_share(rival) > _CONVINCING_SEEING_SHARE), _AS_STATED)


def _pairs(poses: np.ndarray) -> list[tuple[int, int]]:
    """Returns pairs of neighbouring photos, spread over the capture."""
    if len(poses) < 2:
        return []
    positions = poses[:, :, 3]
    spread = max(_spread(poses), 1e-30)
    pairs = []
    for first in np.unique(np.linspace(0, len(poses), _PAIRS, endpoint=False).astype(int)).tolist():
        cosines = ((poses[:, :, :3] * poses[first, :, :3]).sum(axis=(1, 2)) - 1) / 2
        separations = np.arccos(cosines.clip(-1, 1)) + np.linalg.norm(positions - positions[first], axis=1) / spread
        separations[first] = np.inf
        # In a large capture, even a small share of the spread may leave no overlap.
        neighbours = np.argsort(separations, kind="stable")[:_MAX_NEIGHBOUR_RANK]
        pairs.append((first, int(neighbours[np.abs(separations[neighbours] - _PAIR_SEPARATION).argmin()])))
    return pairs


def _seeing_share(capture: Capture, poses: np.ndarray) -> float:
    """Returns the share of the cameras in whose images the points are more than a speck."""
    assert capture.points is not None
    points = _thinned(capture.points, _MAX_POINTS)
    sightings: list[bool] = []
    for index in _thinned(np.arange(len(poses)), _MAX_CAMERAS):
        intrinsics = capture.photos[index].intrinsics
        u, v, is_inside = project(intrinsics, poses[index, :, :3].T @ (points - poses[index, :, 3]).T)
        least_spread = _MIN_IMAGE_SPREAD * max(intrinsics.width, intrinsics.height) if len(points) > 2 else 0
        sightings.append(bool(is_inside.any()) and math.hypot(u[is_inside].std(), v[is_inside].std()) >= least_spread)
    return np.count_nonzero(sightings) / len(sightings)


def _is_speck(capture: Capture) -> bool:
    """Tells whether the points are a speck from where the cameras stand, whichever way they look."""
    if capture.points is None or len(capture.points) <= 2:
        return False
    size = np.median(np.linalg.norm(capture.points - np.median(capture.points, axis=0), axis=1))
    return bool(size < _MIN_IMAGE_SPREAD * _point_distance(capture, capture.camera_to_worlds))


def _is_far(capture: Capture, poses: np.ndarray) -> bool:
    """Tells whether the points are far away for the cameras' spread. They may be a landscape, or in another unit."""
    return capture.points is not None and _point_distance(capture, poses) > _MAX_DISTANCE_RATIO * _spread(poses) > 0


def _point_distance(capture: Capture, poses: np.ndarray) -> float:
    assert capture.points is not None
    offsets = _thinned(capture.points, _MAX_POINTS) - poses[:, :, 3].mean(axis=0)
    return float(np.median(np.linalg.norm(offsets, axis=1)))


def _spread(poses: np.ndarray) -> float:
    """Returns the cameras' mean distance from their centroid."""
    return float(np.linalg.norm(poses[:, :, 3] - poses[:, :, 3].mean(axis=0), axis=1).mean())


def _without_points(capture: Capture, symptom: str) -> Capture:
    assert capture.points is not None
    return replace(capture, points=None, colors=None).with_note(
        f"{symptom} the {len(capture.points):,} seed points, so training starts without them. "
        "To use them, export them in the cameras' coordinates and unit."
    )


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[:: math.ceil(len(values) / most)]
