from dataclasses import replace

import numpy as np
import torch

from nht_nerfstudio.meshing import atlas, tsdf
from nht_nerfstudio.meshing.depth_maps import survey_of
from nht_nerfstudio.meshing.mesh import decimated
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.viewpoints import ring
from tests.meshing.ball import ball


def colours_at_faces(textured):
    height, width, _ = textured.atlas.shape
    columns, rows = (textured.places[textured.mesh.faces].mean(1) * (width, height)).astype(int).T
    return textured.mesh.vertices[textured.mesh.faces].mean(1), textured.atlas[rows, columns] / 255


def test_the_atlas_has_each_place_s_colour():
    scene = ball(ring(torch.zeros(3), 3.0)[::4])
    scene = replace(scene, primitives=scene.primitives.changed(features=scene.primitives.features.clone()))
    scene.primitives.features[:, :3] = 0.4 * scene.primitives.means / SH_BASE
    survey = survey_of(scene)
    mesh = decimated(tsdf.fuse(survey, 60), 3000)
    centres, colours = colours_at_faces(atlas.textured(mesh, survey))
    assert 2500 < len(mesh.faces) <= 3000
    assert np.abs(colours - (0.5 + 0.4 * centres)).mean() < 0.03


def test_a_highlight_in_one_view_of_four_is_left_out():
    places = 2 * torch.rand(4000, 2, generator=torch.Generator().manual_seed(0)) - 1
    views = [
        atlas._Samples(places, torch.full((3, 4000), grey), torch.ones(4000), None) for grey in (0.3, 0.3, 0.3, 1.0)
    ]
    assert (atlas._fitted(views, (16, 16)) - 0.3).abs().max() < 0.03
