"""Splats as a binary glTF 2.0 file, with the extension KHR_gaussian_splatting. See docs/formats.md."""

import math
from typing import Any, BinaryIO

import torch
from torch import Tensor

from nht_nerfstudio.formats.glb import Glb, quaternion_of
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole

_EXTENSION = "KHR_gaussian_splatting"
_SH_DEGREE = 3
_POINTS = 0  # This is OpenGL's number, which glTF uses.
# The camera's near plane lies at this share of its median distance from the splats.
_NEAR_SHARE = 0.01


def write_gltf(file: BinaryIO, splats: Primitives, viewpoint: Viewpoint) -> None:
    """Writes Gaussians whose features are spherical harmonics up to degree 3, and a camera that shows them. y is up."""
    splats = splats.to("cpu")
    attributes = _attributes(splats)
    glb = Glb()
    primitive = {
        "mode": _POINTS,
        "attributes": {name: glb.add_attribute(name, values.numpy()) for name, values in attributes.items()},
        # The splats were fitted to sRGB values and blend as such.
        "extensions": {_EXTENSION: {"kernel": "ellipse", "colorSpace": "srgb_rec709_display"}},
    }
    # glTF's cameras have OpenGL's axes, as ours do.
    placement = {"rotation": quaternion_of(viewpoint.pose[:, :3].numpy()), "translation": viewpoint.pose[:, 3].tolist()}
    document = {
        "extensionsUsed": [_EXTENSION],
        "nodes": [{"name": "Splats", "mesh": 0}, {"name": "Start camera", "camera": 0, **placement}],
        "meshes": [{"primitives": [primitive]}],
        "cameras": [_camera(viewpoint, splats.means)],
    }
    glb.write(file, document)


def _linear_from_srgb(colours: Tensor) -> Tensor:
    """Decodes colours from 0 to 1, because glTF's vertex colours are linear."""
    return torch.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)


def _attributes(splats: Primitives) -> dict[str, Tensor]:
    """Returns each vertex attribute as float32 [N, columns]."""
    base_colours = (0.5 + SH_BASE * splats.features[:, :3]).clamp(0, 1)
    attributes = {
        "POSITION": splats.means,
        # A reader that does not know the extension shows points of this colour.
        "COLOR_0": _linear_from_srgb(base_colours),
        f"{_EXTENSION}:ROTATION": unit_quats(splats.quats).roll(-1, dims=1),
        f"{_EXTENSION}:SCALE": splats.scales.exp(),
        f"{_EXTENSION}:OPACITY": splats.opacities.sigmoid()[:, None],
    }
    coefficients = iter(splats.features.split(3, dim=1))
    for degree in range(_SH_DEGREE + 1):
        for index in range(2 * degree + 1):
            attributes[f"{_EXTENSION}:SH_DEGREE_{degree}_COEF_{index}"] = next(coefficients)
    return attributes


def _camera(viewpoint: Viewpoint, means: Tensor) -> dict[str, Any]:
    optics = as_pinhole(viewpoint.optics)
    _, focal, _, _ = optics.intrinsics
    distance = float((means - viewpoint.pose[:, 3]).norm(dim=1).median())
    vertical_angle = 2 * math.atan(optics.height / 2 / abs(focal))
    return {"type": "perspective", "perspective": {"yfov": vertical_angle, "znear": _NEAR_SHARE * distance}}
