"""Telling that shots which were given one camera do not have one focal length, as after a zoom in mid-clip."""

import cv2
import numpy as np

from nht_nerfstudio.sfm.cameras import is_pinhole
from nht_nerfstudio.sfm.model import Model, PosedShot

# A shot is zoomed if a focal length of its own would take away this share of its squared reprojection error.
_ZOOMED_GAIN = 0.1
_ZOOMED_SHARE = 0.1


def seems_zoomed(model: Model) -> bool:
    gains = [_gain_from_own_focal(shot, model.points[shot.point_rows]) for shot in model.shots.values()]
    return sum(gain > _ZOOMED_GAIN for gain in gains) > _ZOOMED_SHARE * len(gains)


def _gain_from_own_focal(shot: PosedShot, points: np.ndarray) -> float:
    """Compares one Gauss-Newton step on the pose alone with one on the pose and the focal length."""
    if not is_pinhole(shot.camera):
        return 0.0
    focal, cx, cy, *radial = shot.camera.parameters
    matrix = np.array([[focal, 0, cx], [0, focal, cy], [0, 0, 1]])
    distortion = np.array([*radial, 0, 0, 0, 0][:4], dtype=float)
    projected, jacobian = cv2.projectPoints(points, shot.rotation.as_rotvec(), shot.tvec, matrix, distortion)
    residuals = (shot.positions - projected[:, 0]).ravel()
    by_pose, by_focals, _ = np.split(jacobian, [6, 8], axis=1)
    by_pose_and_focal = np.column_stack([by_pose, by_focals.sum(axis=1)])
    return 1 - _squared_error_left(by_pose_and_focal, residuals) / _squared_error_left(by_pose, residuals)


def _squared_error_left(jacobian: np.ndarray, residuals: np.ndarray) -> float:
    step, *_ = np.linalg.lstsq(jacobian, residuals, rcond=None)
    return float(np.square(residuals - jacobian @ step).sum()) + 1e-12
