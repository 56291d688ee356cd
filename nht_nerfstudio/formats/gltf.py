"""Splats as a binary glTF 2.0 file, with the extension KHR_gaussian_splatting. See docs/formats.md."""

import json
import math
import struct
from typing import Any, BinaryIO

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole

_EXTENSION = "KHR_gaussian_splatting"
_SH_DEGREE = 3

_HEADER = struct.Struct("<4sII")
_CHUNK_HEADER = struct.Struct("<I4s")
_MAX_BYTES = 2**32 - 1
_ALIGNMENT = 4
# These are OpenGL's numbers, which glTF uses.
_POINTS = 0
_FLOAT = 5126
_ARRAY_BUFFER = 34962
_TYPE_FROM_COLUMNS = {1: "SCALAR", 3: "VEC3", 4: "VEC4"}
# The camera's near plane lies at this share of its median distance from the splats.
_NEAR_SHARE = 0.01


def write_gltf(file: BinaryIO, splats: Primitives, viewpoint: Viewpoint) -> None:
    """Writes Gaussians whose features are spherical harmonics up to degree 3, and a camera that shows them. y is up."""
    splats = splats.to("cpu")
    attributes = _attributes(splats)
    text = json.dumps(_document(attributes, viewpoint), separators=(",", ":")).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    buffer_size = sum(values.nbytes for values in attributes.values())
    file_size = _HEADER.size + 2 * _CHUNK_HEADER.size + len(text) + buffer_size
    if file_size > _MAX_BYTES:
        raise InputError(f"{len(splats.means):,} splats exceed the 4 GB of a .glb file. Export a .spz or .ply file.")

    file.write(_HEADER.pack(b"glTF", 2, file_size))
    file.write(_CHUNK_HEADER.pack(len(text), b"JSON") + text)
    file.write(_CHUNK_HEADER.pack(buffer_size, b"BIN\0"))
    for values in attributes.values():
        file.write(values.numpy().astype("<f4").tobytes())


def linear_from_srgb(colours: Tensor) -> Tensor:
    """Decodes colours from 0 to 1, because glTF's vertex colours are linear."""
    return torch.where(colours <= 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)


def _attributes(splats: Primitives) -> dict[str, Tensor]:
    """Returns each vertex attribute as float32 [N, columns]."""
    base_colours = (0.5 + SH_BASE * splats.features[:, :3]).clamp(0, 1)
    attributes = {
        "POSITION": splats.means,
        # A reader that does not know the extension shows points of this colour.
        "COLOR_0": linear_from_srgb(base_colours),
        f"{_EXTENSION}:ROTATION": unit_quats(splats.quats).roll(-1, dims=1),
        f"{_EXTENSION}:SCALE": splats.scales.exp(),
        f"{_EXTENSION}:OPACITY": splats.opacities.sigmoid()[:, None],
    }
    coefficients = iter(splats.features.split(3, dim=1))
    for degree in range(_SH_DEGREE + 1):
        for index in range(2 * degree + 1):
            attributes[f"{_EXTENSION}:SH_DEGREE_{degree}_COEF_{index}"] = next(coefficients)
    return attributes


def _document(attributes: dict[str, Tensor], viewpoint: Viewpoint) -> dict[str, Any]:
    """Returns the JSON. The attributes lie end to end in the buffer, and each has a buffer view and an accessor."""
    buffer_views = []
    accessors = []
    offset = 0
    for index, (name, values) in enumerate(attributes.items()):
        count, columns = values.shape
        buffer_views.append({"buffer": 0, "byteOffset": offset, "byteLength": values.nbytes, "target": _ARRAY_BUFFER})
        accessor = {"bufferView": index, "componentType": _FLOAT, "count": count, "type": _TYPE_FROM_COLUMNS[columns]}
        if name == "POSITION":
            accessor |= {"min": values.amin(0).tolist(), "max": values.amax(0).tolist()}
        accessors.append(accessor)
        offset += values.nbytes

    primitive = {
        "mode": _POINTS,
        "attributes": {name: index for index, name in enumerate(attributes)},
        # The splats were fitted to sRGB values and blend as such.
        "extensions": {_EXTENSION: {"kernel": "ellipse", "colorSpace": "srgb_rec709_display"}},
    }
    return {
        "asset": {"version": "2.0", "generator": "nht-nerfstudio"},
        "extensionsUsed": [_EXTENSION],
        "scene": 0,
        "scenes": [{"nodes": [0, 1]}],
        "nodes": [{"name": "Splats", "mesh": 0}, {"name": "Start camera", "camera": 0, **_placement(viewpoint.pose)}],
        "meshes": [{"primitives": [primitive]}],
        "cameras": [_camera(viewpoint, attributes["POSITION"])],
        "accessors": accessors,
        "bufferViews": buffer_views,
        "buffers": [{"byteLength": offset}],
    }


def _placement(pose: Tensor) -> dict[str, list[float]]:
    """glTF's cameras have OpenGL's axes, as ours do."""
    from scipy.spatial.transform import Rotation

    return {
        "rotation": Rotation.from_matrix(pose[:, :3].numpy()).as_quat().tolist(),
        "translation": pose[:, 3].tolist(),
    }


def _camera(viewpoint: Viewpoint, means: Tensor) -> dict[str, Any]:
    optics = as_pinhole(viewpoint.optics)
    _, focal, _, _ = optics.intrinsics
    distance = float((means - viewpoint.pose[:, 3]).norm(dim=1).median())
    vertical_angle = 2 * math.atan(optics.height / 2 / abs(focal))
    return {"type": "perspective", "perspective": {"yfov": vertical_angle, "znear": _NEAR_SHARE * distance}}
