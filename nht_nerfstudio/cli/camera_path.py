"""The camera paths that nerfstudio's viewer and its Blender add-on write."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from nerfstudio.cameras.camera_paths import get_path_from_json
from nerfstudio.cameras.cameras import CameraType
from nerfstudio.data.scene_box import OrientedBox
from torch import Tensor

from nht_nerfstudio.data.files import read_text
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.cameras import optics_of, pose_of
from nht_nerfstudio.scene.scene import Colour, Scene, colour_from, draw_colours, subset
from nht_nerfstudio.scene.supersampling import averaged, rays_per_side
from nht_nerfstudio.scene.viewpoints import Viewpoint, resized, views_of


class _Stereo(NamedTuple):
    right_eye: CameraType
    join_axis: int
    """The axis of an [H, W, 3] image along which ns-render joins the two eyes' pictures."""


_STEREO_FROM_LEFT_EYE = {
    CameraType.OMNIDIRECTIONALSTEREO_L: _Stereo(CameraType.OMNIDIRECTIONALSTEREO_R, join_axis=0),
    CameraType.VR180_L: _Stereo(CameraType.VR180_R, join_axis=1),
}


class CameraPath(NamedTuple):
    viewpoints: list[Viewpoint]
    seconds: float
    crop: OrientedBox | None = None
    background: Colour | None = None
    """The colour that shows round the crop."""


def read_camera_path(path: Path) -> CameraPath:
    """Reads a JSON file, or raises InputError."""
    text = read_text(path)
    try:
        return _parse_camera_path(json.loads(text))
    except KeyError as error:
        reason = f"it has no {error}"
    except (ValueError, LookupError, TypeError, AttributeError, RuntimeError, ArithmeticError, AssertionError) as error:
        first_line, _, _ = str(error).partition("\n")
        reason = first_line.rstrip(".")
    raise InputError(f"{path} is not a camera path: {reason}. Make one in the Render tab of ns-viewer.")


def draw_frames(scene: Scene, path: CameraPath, background: Colour | None) -> Iterator[Tensor]:
    """Yields the frames [H, W, 3]. A stereo path gives both eyes in one frame. `background` overrides the path's."""
    if path.crop is not None:
        scene = subset(scene, path.crop.within(scene.primitives.centres).reshape(-1))
    if background is None:
        background = path.background

    def draw_eye(viewpoints: list[Viewpoint]) -> Iterator[Tensor]:
        rays = min(rays_per_side(optics, scene.appearance, scene.viewpoints) for optics, _ in viewpoints)
        finer = [Viewpoint(resized(optics, rays), pose) for optics, pose in viewpoints]
        for view in views_of(finer, math.inf, scene.decoder.device):
            yield averaged(draw_colours(scene, view, background), rays)

    stereo = _STEREO_FROM_LEFT_EYE.get(path.viewpoints[0].optics.kind)
    if stereo is None:
        yield from draw_eye(path.viewpoints)
        return
    right_viewpoints = [Viewpoint(optics._replace(kind=stereo.right_eye), pose) for optics, pose in path.viewpoints]
    for left, right in zip(draw_eye(path.viewpoints), draw_eye(right_viewpoints), strict=True):
        yield torch.cat([left, right], dim=stereo.join_axis)


def _parse_camera_path(fields: Any) -> CameraPath:
    cameras = get_path_from_json(fields)
    seconds = float(fields["seconds"])
    viewpoints = [Viewpoint(optics_of(cameras[index]), pose_of(cameras[index])) for index in range(len(cameras))]
    frame_rate = len(viewpoints) / max(seconds, 1e-9)
    if not 1e-3 <= frame_rate <= 1e3:
        raise ValueError(f"it has {len(viewpoints)} frames in {seconds} seconds")
    if not all(map(_is_usable, viewpoints)):
        raise ValueError("a camera has no pose or no field of view")

    crop = fields.get("crop")
    if not crop:
        return CameraPath(viewpoints, seconds)
    centre = _crop_vector(crop, "crop_center")
    rotation = _crop_vector(crop, "crop_rot")
    size = _crop_vector(crop, "crop_scale")
    background = colour_from([crop["crop_bg_color"][channel] / 255 for channel in "rgb"])
    return CameraPath(viewpoints, seconds, OrientedBox.from_params(centre, rotation, size), background)


def _is_usable(viewpoint: Viewpoint) -> bool:
    fx, _, _, _ = viewpoint.optics.intrinsics
    return bool(viewpoint.pose.isfinite().all()) and 0 < fx < math.inf


def _crop_vector(crop: Any, key: str) -> list[float]:
    """Returns three numbers, which are zeros if the key is missing. Anything else raises."""
    return torch.tensor(crop.get(key, (0, 0, 0))).float().view(3).tolist()
