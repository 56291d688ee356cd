from dataclasses import asdict

import pytest
import torch

from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.fog import clear_fog, limit_sizes
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.scenes import make_view, random_scene

CAMERAS = torch.tensor([[0.0, 0.0, 30.0], [30.0, 0.0, 0.0]])


@pytest.fixture
def scene():
    """Row 0 is fog, row 1 a solid thing as near, and row 2 a faint part of the scene."""
    scene = random_scene(count=400)
    scene.primitives.means[:2] = 0.9 * CAMERAS[1]
    scene.primitives.opacities[:3] = torch.tensor([0.05, 0.9, 0.05]).logit()
    return scene


def test_only_what_is_both_faint_and_near_a_camera_is_cleared(scene):
    before = scene.primitives.opacities.clone()
    clear_fog(scene.primitives, CAMERAS)
    assert scene.primitives.opacities[0].sigmoid() < 1e-3
    assert torch.equal(scene.primitives.opacities[1:], before[1:])


def test_only_an_axis_that_reaches_towards_a_camera_is_shortened(scene):
    scales = scene.primitives.scales
    scales[1:3] = torch.tensor([2.0, 0.1, 0.1]).log()
    expected = scales.clone()
    expected[1, 0] = torch.tensor(0.2 * 3).log()
    expected[0].clamp_(max=expected[1, 0])
    limit_sizes(scene.primitives, CAMERAS)
    assert torch.allclose(scales, expected, atol=1e-3)


@pytest.mark.parametrize("wanted", [False, True])
def test_a_recipe_that_clears_fog_spends_it_elsewhere(scene, wanted):
    settings = {"max_primitives": 400, "refinement": "squared-error", "refine_start": 0, "refine_every": 0.1}
    schedule = Schedule(Recipe(**asdict(scene.appearance), **settings, noise=0, clear_fog=wanted), 20)
    fit = Fit(scene, schedule, Units(1.0, 1.0), seed=0, photos=99, camera_centres=CAMERAS)
    example = Example(make_view(32, 24), torch.zeros(24, 32, 3, dtype=torch.uint8))
    for step in range(3):
        fit.step(step, example)
    near_camera = fit.scene.primitives.rows(fit.scene.primitives.means.norm(dim=1) > 15)
    assert (near_camera.opacities.sigmoid() < 0.2).any() != wanted
    assert len(fit.scene) == 400
