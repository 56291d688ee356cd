"""Exporting a scene as a textured mesh, to an OBJ or a binary glTF file, or as a solid, to an STL file."""

from pathlib import Path

import numpy as np
import torch

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.exports.coordinates import frame_for, turned, write_offset
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions, say_if_head_is_lost
from nht_nerfstudio.formats.meshes import MeshArrays, png_of, write_glb, write_obj, write_stl
from nht_nerfstudio.meshing.atlas import textured
from nht_nerfstudio.meshing.depth_maps import Survey, survey_of
from nht_nerfstudio.meshing.mesh import FACES, check_faces, decimated_round
from nht_nerfstudio.meshing.solid import solid_of
from nht_nerfstudio.meshing.tsdf import check_resolution, fuse
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.similarity import Similarity

_Z_UP_FROM_Y_UP = (1, 0, 0), (0, 0, -1), (0, 1, 0)
# glTF's lengths are in metres, and a slicer takes those of an STL file for millimetres.
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}


def _write_glb(scene: Scene, path: Path, options: ExportOptions) -> None:
    """The vertices are in the chosen coordinates. Their node turns them upright, and scales them to metres."""
    frame = frame_for(scene, options.coordinates)
    upright = frame_for(scene, options.coordinates, y_up=True).to_file.rotation @ frame.to_file.rotation.T
    with whole_file(path) as file:
        arrays = _textured_mesh(_survey(scene, path, options), options, frame.to_file)
        write_glb(file, arrays, upright.numpy(), _metres_per_unit(scene, options) or 1.0)
        write_offset(path, frame)


def _write_obj(scene: Scene, path: Path, options: ExportOptions) -> None:
    """The material and its picture lie beside the file. A reader would take a space in their names for the end."""
    frame = frame_for(scene, options.coordinates)
    name = "_".join(path.name.split())
    with whole_file(path) as file:
        arrays = _textured_mesh(_survey(scene, path, options), options, frame.to_file)
        with whole_file(path.with_name(f"{name}.png")) as picture:
            picture.write(png_of(arrays.atlas))
        with whole_file(path.with_name(f"{name}.mtl")) as material:
            write_obj(file, material, arrays, name)
        write_offset(path, frame)


def _write_stl(scene: Scene, path: Path, options: ExportOptions) -> None:
    """The solid stands on its base with z up. It is in millimetres if the scene has a unit."""
    frame = turned(frame_for(scene, options.coordinates, y_up=True), _Z_UP_FROM_Y_UP)
    metres = _metres_per_unit(scene, options)
    scale = 1.0 if metres is None else metres / _METRES["mm"]
    with whole_file(path) as file:
        up = frame.to_file.rotation[2]
        solid = solid_of(_survey(scene, path, options), up, options.faces or FACES, options.resolution)
        write_stl(file, scale * frame.to_file(torch.from_numpy(solid.vertices)).numpy(), solid.faces)
        write_offset(path, frame._replace(offset=frame.offset and [scale * value for value in frame.offset]))


def _survey(scene: Scene, path: Path, options: ExportOptions) -> Survey:
    check_resolution(options.resolution)
    check_faces(FACES if options.faces is None else options.faces)
    say_if_head_is_lost(scene, path)
    return survey_of(scene)


def _textured_mesh(survey: Survey, options: ExportOptions, to_file: Similarity) -> MeshArrays:
    extent = survey.extent
    surface = decimated_round(
        fuse(survey, options.resolution), options.faces or FACES, extent.focus.numpy(), extent.distance
    )
    mesh, normals, places, atlas = textured(surface, survey)
    vertices = to_file(torch.from_numpy(mesh.vertices)).numpy()
    return MeshArrays(vertices, normals @ np.asarray(to_file.rotation).T, places, mesh.faces, atlas)


def _metres_per_unit(scene: Scene, options: ExportOptions) -> float | None:
    return _METRES.get(scene.presentation.unit) if options.coordinates == "capture" else None


GLB, OBJ, STL = (Exporter(write, flags=("resolution", "faces")) for write in (_write_glb, _write_obj, _write_stl))
