"""Putting a scene back on its seed points."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.anchoring import anchor
from tests.corrections.speckles import SCENE, VIEWS

MEANS = SCENE.primitives.means


@pytest.fixture(scope="module")
def seeds():
    view = VIEWS[2]
    outputs = draw(SCENE, view)
    positions = view.camera_to_world[:, 3] + view.ray_grid.directions.permute(1, 2, 0) * outputs["depth"]
    return Points(positions.flatten(0, 1)[::7], outputs["rgb"].flatten(0, 1)[::7])


def error_after_anchoring(seeds, most):
    """Returns the error across the line of sight, as a share of what it was."""
    drifted = MEANS * torch.tensor([1.004, 1, 1]) + torch.tensor([0.012, -0.01, 0])
    scene = replace(SCENE, primitives=SCENE.primitives.changed(means=drifted.clone()))
    anchor(scene, seeds, most)
    return float((scene.primitives.means - MEANS)[:, :2].norm() / (drifted - MEANS)[:, :2].norm())


def test_a_drifted_scene_goes_back(seeds):
    assert error_after_anchoring(seeds, most=0.1) < 0.25


def test_it_moves_no_further_than_the_cameras_were_off(seeds):
    assert error_after_anchoring(seeds, most=0.005) == 1


def test_points_that_tell_nothing_move_nothing(seeds):
    for useless in (
        seeds._replace(colours=seeds.colours.flip(0)),
        seeds._replace(colours=seeds.colours * 0),
        Points.joined([]),
    ):
        assert error_after_anchoring(useless, most=10) == 1
