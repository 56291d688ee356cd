"""From the model of the working copies to an ordinary COLMAP capture of the shots at their own size."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nht_nerfstudio.data.colmap_files import CameraRecord
from nht_nerfstudio.sfm.model import Model, write_model
from nht_nerfstudio.sfm.shots import Shot, ShotList


def write_capture(model: Model, shot_list: ShotList, folder: Path) -> float:
    """Writes sparse/0 beside the folder's images, and deletes those of them that have no pose.

    Returns the mean reprojection error, in the images' pixels.
    """
    resized = {}
    scales = {}
    for index, posed in model.shots.items():
        shot = shot_list.shots[index]
        scale = np.divide((shot.width, shot.height), shot.working_size)
        camera = _at_full_size(posed.camera, shot, *scale)
        resized[index] = replace(posed, name=shot.name, camera=camera, positions=posed.positions * scale)
        scales[index] = np.full((len(posed.positions), 1), scale.mean())
    errors = model.errors * model.track_means(scales)[:, 0]
    write_model(replace(model, shots=resized, errors=errors), folder / "sparse" / "0")

    for index in range(len(shot_list.shots)):
        if index not in model.shots:
            shot_list.remove_files(index)
    return float(errors.mean())


def _at_full_size(camera: CameraRecord, shot: Shot, scale_x: float, scale_y: float) -> CameraRecord:
    """Radial cameras are written as OpenCV's, which hold them exactly and which most trainers read."""
    camera = camera._replace(width=shot.width, height=shot.height)
    if camera.model == "EQUIRECTANGULAR":
        return camera._replace(parameters=(shot.width, shot.height))
    focal, cx, cy, *radial = camera.parameters
    distortion = (*radial, 0.0, 0.0, 0.0, 0.0)[:4]
    pinhole = (focal * scale_x, focal * scale_y, cx * scale_x, cy * scale_y)
    model = "OPENCV_FISHEYE" if camera.model.endswith("FISHEYE") else "OPENCV"
    return camera._replace(model=model, parameters=(*pinhole, *distortion))
