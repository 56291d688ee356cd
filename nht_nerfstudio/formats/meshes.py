"""Meshes as binary glTF, OBJ and STL files. See docs/sharing.md."""

import io
import os
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from nht_nerfstudio.formats.glb import Glb, quaternion_of

# The atlas has the scene's light in it already. A reader without the extension gets a matt surface.
_UNLIT = "KHR_materials_unlit"
# These are OpenGL's numbers, which glTF uses. With mipmaps, a chart would bleed into its neighbours.
_SAMPLER = {"magFilter": 9729, "minFilter": 9729, "wrapS": 33071, "wrapT": 33071}
_JPEG_QUALITY = 95


class MeshArrays(NamedTuple):
    vertices: np.ndarray
    """[V, 3] in the file's coordinates."""
    normals: np.ndarray
    """[V, 3] unit vectors."""
    places: np.ndarray
    """[V, 2] in the atlas, from (0, 0) at the top left to (1, 1)."""
    faces: np.ndarray
    """[F, 3] anticlockwise."""
    atlas: np.ndarray
    """uint8 [H, W, 3] sRGB."""


def write_glb(file: BinaryIO, mesh: MeshArrays, rotation: np.ndarray, scale: float) -> None:
    """The mesh's node has that rotation [3, 3] and that scale."""
    glb = Glb()
    attributes = {"POSITION": mesh.vertices, "NORMAL": mesh.normals, "TEXCOORD_0": mesh.places}
    primitive = {
        "attributes": {name: glb.add_attribute(name, values) for name, values in attributes.items()},
        "indices": glb.add_faces(mesh.faces),
        "material": 0,
    }
    jpeg = io.BytesIO()
    Image.fromarray(mesh.atlas).save(jpeg, "jpeg", quality=_JPEG_QUALITY, subsampling=0)
    surface = {"baseColorTexture": {"index": 0}, "metallicFactor": 0.0, "roughnessFactor": 1.0}
    document = {
        "extensionsUsed": [_UNLIT],
        "nodes": [{"name": "Mesh", "mesh": 0, "rotation": quaternion_of(rotation), "scale": [scale] * 3}],
        "meshes": [{"primitives": [primitive]}],
        "materials": [{"pbrMetallicRoughness": surface, "doubleSided": True, "extensions": {_UNLIT: {}}}],
        "textures": [{"source": 0, "sampler": 0}],
        "samplers": [_SAMPLER],
        "images": [{"bufferView": glb.add_bytes(jpeg.getvalue()), "mimeType": "image/jpeg"}],
    }
    glb.write(file, document)


def write_obj(file: BinaryIO, material: BinaryIO, mesh: MeshArrays, name: str) -> None:
    """The files name each other as `name`.mtl and `name`.png. The vertices have colours too, for readers of no more."""
    height, width, _ = mesh.atlas.shape
    columns, rows = (mesh.places * (width, height)).astype(int).clip(0, (width - 1, height - 1)).T
    file.write(os.fsencode(f"mtllib {name}.mtl\nusemtl atlas\n"))
    np.savetxt(file, np.hstack([mesh.vertices, mesh.atlas[rows, columns] / 255]), "v %.8g %.8g %.8g %.3f %.3f %.3f")
    np.savetxt(file, mesh.places * (1, -1) + (0, 1), "vt %.6f %.6f")
    np.savetxt(file, mesh.normals, "vn %.4f %.4f %.4f")
    np.savetxt(file, np.repeat(mesh.faces + 1, 3, axis=1), "f" + " %d/%d/%d" * 3)
    material.write(os.fsencode(f"newmtl atlas\nKa 0 0 0\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd {name}.png\n"))


def png_of(atlas: np.ndarray) -> bytes:
    png = io.BytesIO()
    Image.fromarray(atlas).save(png, "png", compress_level=3)
    return png.getvalue()


def write_stl(file: BinaryIO, vertices: np.ndarray, faces: np.ndarray) -> None:
    # The other exports import this module too, and should not wait for trimesh to load.
    import trimesh

    trimesh.Trimesh(vertices, faces, process=False).export(file, "stl")
