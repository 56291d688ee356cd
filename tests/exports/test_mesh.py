"""Mesh files, as trimesh reads them and as Khronos's validator judges them."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import trimesh

from nht_nerfstudio import InputError
from nht_nerfstudio.exports.coordinates import frame_for
from nht_nerfstudio.exports.export import export
from nht_nerfstudio.render.cameras import camera_from
from nht_nerfstudio.scene.similarity import transform_viewpoint
from nht_nerfstudio.scene.viewpoints import Viewpoint, pinhole, ring
from tests.exports.three import draw_mesh_with_three, open_three
from tests.exports.validator import validation_errors
from tests.meshing.ball import ball, few_views
from tests.samples import psnr

CAMERAS = ring(torch.zeros(3), 4.0)[::4]
# This capture has ten units to the scene's one, and z points down in it.
UPSIDE_DOWN = torch.tensor([[10, 0, 0, 0], [0, -10, 0, 0], [0, 0, -10, 0], [0, 0, 0, 1]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def quick_survey(monkeypatch):
    few_views(monkeypatch)


def snowman():
    """A small ball on a large one, in centimetres."""
    body = ball(CAMERAS)
    head = body.transform([[0.4, 0, 0, 0], [0, 0.4, 0, 0], [0, 0, 0.4, 1.1]])
    scene = replace(body, primitives=body.primitives.joined(head.primitives), to_capture=UPSIDE_DOWN)
    return replace(scene, presentation=scene.presentation._replace(unit="cm"))


@pytest.mark.parametrize("name", ["a b.obj", "a.glb"])
def test_a_ball_in_map_coordinates(tmp_path, name):
    to_capture = torch.tensor([[0, -10, 0, 5e5], [10, 0, 0, 5e6], [0, 0, 10, 70], [0, 0, 0, 1]], dtype=torch.float64)
    export(replace(ball(CAMERAS), to_capture=to_capture), tmp_path / name, resolution=60, faces=2000)
    (mesh,) = trimesh.load(tmp_path / name, force="scene", process=False).geometry.values()
    offset = json.loads((tmp_path / f"{name}.offset.json").read_text())["offset"]
    from_centre = mesh.vertices + offset - (5e5, 5e6, 70)
    assert len(mesh.faces) <= 2000
    assert np.abs(np.linalg.norm(from_centre, axis=1) - 10).mean() < 0.25
    assert mesh.area > 0.5 * 400 * math.pi
    assert ((mesh.face_normals * from_centre[mesh.faces[:, 0]]).sum(1) > 0).mean() > 0.95
    assert np.abs(np.median(mesh.visual.to_color().vertex_colors[:, :3], axis=0) - (255, 128, 0)).max() < 15


def test_a_glb_stands_upright_in_metres_and_its_vertices_are_the_captures(tmp_path):
    export(snowman(), tmp_path / "a.glb", resolution=60, faces=2000)
    loaded = trimesh.load(tmp_path / "a.glb")
    (mesh,) = loaded.geometry.values()
    assert mesh.bounds[0, 2] == pytest.approx(-15, abs=0.5)
    assert loaded.bounds[1] == pytest.approx((0.1, 0.15, 0.1), abs=0.006)
    assert validation_errors(tmp_path / "a.glb") == []


def test_three_draws_a_glb_as_the_scene_looks(tmp_path):
    scene = replace(ball(CAMERAS), to_capture=UPSIDE_DOWN)
    scene.primitives.features[:, :3] = 1.4 * scene.primitives.means
    export(scene, tmp_path / "a.glb", resolution=100, faces=5000)
    viewpoint = Viewpoint(pinhole(96, 96, 170.0), CAMERAS[1].pose)
    with open_three() as page:
        upright = transform_viewpoint(viewpoint, frame_for(scene, "capture", y_up=True).to_file)
        drawn = draw_mesh_with_three(page, tmp_path / "a.glb", *upright)
    own = scene.render(camera_from(*viewpoint), background=(1, 1, 1))["rgb"]
    assert psnr(drawn[24:72, 24:72], own[24:72, 24:72]) > 35 and psnr(drawn, own) > 20


def test_an_stl_is_one_closed_solid_on_a_flat_base_in_millimetres(tmp_path):
    scene = snowman()
    export(scene.keep(scene.primitives.means[:, 2] > -0.5), tmp_path / "a.stl", resolution=100, faces=5000)
    solid = trimesh.load(tmp_path / "a.stl")
    assert solid.is_volume and solid.body_count == 1 and len(solid.faces) <= 5000
    bottom, top = solid.bounds[:, 2]
    assert (bottom, top) == pytest.approx((-52, 150), abs=10)
    is_on_base = (np.abs(solid.triangles[..., 2] - bottom) < 1e-3).all(1)
    assert solid.area_faces[is_on_base].sum() > 0.6 * math.pi * (100**2 - bottom**2)
    assert solid.volume == pytest.approx(3.7e6, rel=0.15)


def test_too_few_faces(tmp_path):
    with pytest.raises(InputError, match="--faces is 0"):
        export(snowman(), tmp_path / "a.stl", faces=0)
