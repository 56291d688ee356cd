from dataclasses import replace

import numpy as np
import pytest
import torch
import trimesh
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio import InputError
from nht_nerfstudio.demo.world import surface_distances
from nht_nerfstudio.exports.export import export
from nht_nerfstudio.meshing import tsdf
from nht_nerfstudio.meshing.depth_maps import survey_of
from nht_nerfstudio.render.cameras import Optics
from nht_nerfstudio.scene.viewpoints import Viewpoint, ring
from tests.meshing.ball import ball
from tests.samples import sample


def test_a_panorama_gives_the_surfaces_all_round():
    camera = Viewpoint(Optics(CameraType.EQUIRECTANGULAR, 64, 32, (32.0, 32.0, 32.0, 16.0), ()), torch.eye(4)[:3])
    vertices = tsdf.fuse(survey_of(ball((camera,))), resolution=10).vertices
    assert (vertices.max(0) > 0.9).all()
    assert (vertices.min(0) < -0.9).all()


def test_the_demo_scene_is_meshed_where_it_is(tmp_path):
    export(sample("surfel"), tmp_path / "a.obj", resolution=24)
    vertices = trimesh.load(tmp_path / "a.obj", force="mesh").vertices
    assert np.median(surface_distances(vertices)) < 0.15
    assert np.ptp(vertices[:, 0]) > 4


def test_a_haze_has_no_mesh(tmp_path):
    with pytest.raises(InputError, match="no opaque surface"):
        export(ball(ring(torch.zeros(3), 3.0)[::4], opacity=-5.0), tmp_path / "a.obj", resolution=16)
    assert not any(tmp_path.iterdir())


def test_a_veil_does_not_move_the_surface_and_a_fragment_is_left_out():
    cameras = ring(torch.zeros(3), 4.0)[::4]
    solid, veil = ball(cameras), ball(cameras, opacity=-2.5).transform(1.5 * torch.eye(4)[:3])
    speck = solid.transform([[0.06, 0, 0, 0], [0, 0.06, 0, 0], [0, 0, 0.06, 1.3]])
    scene = replace(solid, primitives=solid.primitives.joined(veil.primitives, speck.primitives))
    radii = np.linalg.norm(tsdf.fuse(survey_of(scene), resolution=100).vertices, axis=1)
    assert np.abs(radii - 1).mean() < 0.02
    assert radii.max() < 1.2
    mean_depth = scene.render(scene.start_cameras()[0])["depth"][400, 600]
    assert mean_depth < 2.95, "The mean depth would not have told the two apart."
