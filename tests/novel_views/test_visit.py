"""The kind of place, and the default path through it."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio import load
from nht_nerfstudio.novel_views.default_path import default_path
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.visit import plan_visit
from nht_nerfstudio.scene.presentation import Presentation
from tests.editor.stage import STAGE
from tests.novel_views.places import FIELD, ROOM, STREET, facing


def poses_of(scene):
    return torch.stack([pose for _, pose in default_path(scene, None, 24, 64, 36)])


@pytest.mark.parametrize(("place", "scene"), {"object": STAGE, "room": ROOM, "walk": STREET, "survey": FIELD}.items())
def test_the_kind_of_place(place, scene):
    assert plan_visit(scene, measure_extent(scene)).place == place
    assert poses_of(scene).isfinite().all()


def test_a_walk_is_followed_smoothly_and_level_in_the_order_in_which_it_was_filmed():
    shaky = [facing((0.1 * (y % 2), -y / 2, 0), 0.1 * (y % 2), 1, 0) for y in range(-7, 11)]
    rolled = torch.tensor([[0.98, -0.2, 0, 0], [0.2, 0.98, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    poses = poses_of(replace(STREET, presentation=Presentation(torch.stack(shaky) @ rolled, up=(0, 0, 1.0))))
    x, y, _ = poses[:, :, 3].T
    assert y[0] > 3 and y[-1] < -4.5 and (y.diff() < 0).all()
    assert (x - 0.05)[20:-20].abs().max() < 0.02 and poses[:, 2, 0].abs().max() < 1e-4


def test_photos_in_no_order_are_put_in_one():
    shuffled = torch.stack([pose for _, pose in STREET.viewpoints])[torch.arange(18) * 7 % 18]
    steps = poses_of(replace(STREET, presentation=Presentation(shuffled)))[:, 1, 3].diff()
    assert steps.abs().sum() < 1.1 * steps.sum().abs() and steps.sum().abs() > 7


def test_a_run_keeps_its_path(run):
    scene = load(run)
    assert scene.presentation.path.shape == (14, 3, 4)
    assert torch.cdist(scene.viewpoints[0].pose.view(1, 12), scene.presentation.path.flatten(1)).min() < 1e-3
