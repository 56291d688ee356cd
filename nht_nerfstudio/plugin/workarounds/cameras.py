"""Correcting the cameras and rays that nerfstudio makes. render/cameras.py corrects the rays of a single camera."""

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.cameras.rays import RayBundle

_OF_PHOTO = "nht_of_photo"


def match_intrinsics_to_size(scaled: Cameras, full: Cameras) -> None:
    """Scales the intrinsics by the true ratios of the image sizes, in place.

    Upstream: cameras/cameras.py, `Cameras.rescale_output_resolution`, rounds the sizes down, but scales the intrinsics
    by the factor as it was given.
    """
    width_ratio = scaled.width / full.width
    height_ratio = scaled.height / full.height
    scaled.fx = full.fx * width_ratio
    scaled.cx = full.cx * width_ratio
    scaled.fy = full.fy * height_ratio
    scaled.cy = full.cy * height_ratio


def mark_as_of_photos(cameras: Cameras) -> None:
    """Marks a dataset's cameras in their metadata. Those of the viewer and of camera paths are made anew, without it.

    Upstream: scripts/render.py, `DatasetRender`, does not tell the model that a camera is a photo's. Also,
    exporter/exporter_utils.py, `collect_camera_poses_for_dataset`, asserts that a dataset's cameras have metadata.
    """
    cameras.metadata = (cameras.metadata or {}) | {_OF_PHOTO: torch.ones_like(cameras.fx)}


def is_of_photo(camera: Cameras) -> bool:
    return _OF_PHOTO in (camera.metadata or {})


def pixel_angle(rays: RayBundle) -> float:
    """Returns the angle that a typical pixel spans, or 0 for rays that come from no camera.

    Upstream: scripts/exporter.py, `validate_pipeline`, and exporter/texture_utils.py, `export_textured_mesh`, make up
    rays with a pixel area of 1.
    """
    angle = float(rays.pixel_area.float().median().sqrt())
    return angle if angle < 1 else 0.0
