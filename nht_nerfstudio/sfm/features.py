"""Finding the shots' features, and finding more where pictures are dark or smooth."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from nht_nerfstudio.sfm.colmap import DATABASE, Colmap, Features
from nht_nerfstudio.sfm.database import Database
from nht_nerfstudio.sfm.shots import Shot, ShotList

_FIRST = Features(most=2500, peak_threshold=0.004)
_FAINT = Features(most=2500, peak_threshold=0.0008)
_AFFINE = Features(most=6000, peak_threshold=0.0008, affine_shape=True)
# A picture is smooth if it has fewer features than this, and fewer than one for so many pixels.
_FEW_FEATURES = 1500
_PIXELS_PER_FEATURE = 300
# A feature must lie this many of its scales from whatever is masked.
_CLEARANCE = 3.0
# COLMAP's fisheyes have no rays from 90° on. Training uses the rim all the same.
_MAX_FISHEYE_ANGLE = np.radians(84)
_SIDE_DATABASE = "features.db"


def find_features(colmap: Colmap, shots: ShotList) -> Database:
    """Makes a new database with the features of all shots."""
    everything = range(len(shots.shots))
    database = Database(colmap.work / DATABASE)
    colmap.extract(_FIRST, everything, DATABASE, "Finding features")
    database.number_images_by_name()
    for index in everything:
        _keep_usable(database, database, shots, index)
    return database


def find_faint_features(colmap: Colmap, database: Database, shots: ShotList, indices: Iterable[int]) -> list[int]:
    """Replaces the features of those of the shots that are smooth, and returns them. Their matches are then void."""
    smooth = [index for index in indices if _is_smooth(shots.shots[index], len(database.shapes(index)))]
    _find_anew(colmap, database, shots, smooth, _FAINT, "Finding faint features")
    return smooth


def find_affine_features(colmap: Colmap, database: Database, shots: ShotList, indices: Sequence[int]) -> None:
    """Replaces the features of some shots by more, which match from further apart. Their matches are then void."""
    _find_anew(colmap, database, shots, indices, _AFFINE, "Finding more features")


def within_the_lens(shot: Shot, positions: np.ndarray) -> np.ndarray:
    """Tells for [K, 2] positions in the working copy whether COLMAP has rays for them."""
    if shot.lens != "fisheye" or shot.focal is None:
        return np.ones(len(positions), dtype=bool)
    size = np.array(shot.working_size)
    return np.linalg.norm(positions - size * shot.centre, axis=1) < _MAX_FISHEYE_ANGLE * shot.focal * size.max()


def _is_smooth(shot: Shot, features: int) -> bool:
    width, height = shot.working_size
    return features < min(_FEW_FEATURES, width * height / _PIXELS_PER_FEATURE)


def _find_anew(
    colmap: Colmap, database: Database, shots: ShotList, indices: Sequence[int], features: Features, activity: str
) -> None:
    if indices:
        colmap.extract(features, indices, _SIDE_DATABASE, activity)
        found = Database(colmap.work / _SIDE_DATABASE)
        found.number_images_by_name()
        for index in indices:
            _keep_usable(found, database, shots, index)


def _keep_usable(source: Database, target: Database, shots: ShotList, index: int) -> None:
    """Copies a shot's features, but for those on or near what is masked."""
    shot = shots.shots[index]
    mask = shots.mask(index, shot.working_size)
    if mask is None and source is target:
        return
    shapes = source.shapes(index)
    usable = within_the_lens(shot, shapes[:, :2])
    if mask is not None:
        clearances = cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, 3)
        columns, rows = shapes[:, :2].astype(int).clip(0, np.subtract(shot.working_size, 1)).T
        usable &= clearances[rows, columns] > _CLEARANCE * np.linalg.norm(shapes[:, 2:], axis=1) / np.sqrt(2)
    target.set_features(index, shapes[usable], source.descriptors(index)[usable])
