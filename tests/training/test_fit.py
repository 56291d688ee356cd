import math
from dataclasses import asdict, replace

import pytest
import torch

from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.strategies.table import STRATEGIES
from nht_nerfstudio.training.units import Units
from tests.runs import assert_same_weights
from tests.scenes import make_view, random_scene

ONE = Units(1.0, 1.0)


@pytest.fixture(scope="module")
def example():
    view = make_view(80, 60)
    return Example(view, (draw(random_scene(seed=1), view)["rgb"] * 255).byte())


def new_fit(steps, scene=None, units=ONE, **settings):
    scene = scene or random_scene()
    settings = {"max_primitives": 80, "refine_every": 0.1, "growth": 1.1, **settings}
    return Fit(scene, Schedule(Recipe(**asdict(scene.appearance), **settings), steps), units, seed=0, photos=1)


def finish(fit, example, start=0):
    return [fit.step(step, example) for step in range(start, fit.schedule.steps)]


@pytest.mark.parametrize("refinement", STRATEGIES)
@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_and_grows_to_the_cap(example, kind, refinement):
    fit = new_fit(100, random_scene(kind=kind), decoder_lr=3e-3, refinement=refinement)
    reports = finish(fit, example)
    assert reports[-1].psnr > reports[0].psnr + 3 and 78 <= len(fit.scene) <= 80


def test_the_last_phase_changes_only_colour(example):
    fit = new_fit(10, color_only=1.0)
    assert set(finish(fit, example)[-1].terms) == {"image"}
    same = [torch.equal(*pair) for pair in zip(fit.scene.primitives, random_scene().primitives, strict=True)]
    assert same == [True, True, True, True, False]


def test_the_scene_has_the_averaged_decoder(example):
    fit, average = new_fit(10), random_scene().decoder
    for step in range(10):
        fit.step(step, example)
        average = 0.95 * average + 0.05 * fit.state()["decoder"]
    assert torch.allclose(fit.scene.decoder, average, atol=1e-6)
    assert not torch.allclose(fit.scene.decoder, fit.state()["decoder"], atol=1e-4)


def test_the_result_does_not_depend_on_the_threads(example):
    before, fits = torch.get_num_threads(), [new_fit(12, random_scene(count=1500), max_primitives=2000) for _ in "ab"]
    try:
        for fit, threads in zip(fits, (1, 3), strict=True):
            torch.set_num_threads(threads)
            finish(fit, example)
    finally:
        torch.set_num_threads(before)
    assert_same_weights(fits[0].scene, fits[1].scene)


def test_the_result_does_not_depend_on_the_unit_of_length(example):
    scene, (rotation, position) = random_scene(), example.view.camera_to_world.split(3, dim=1)
    means, _, scales, *_ = scene.primitives
    larger = replace(scene, primitives=scene.primitives.changed(means=means * 64, scales=scales + math.log(64)))
    fits = new_fit(6, scene, refine_stop=0), new_fit(6, larger, Units(64.0, 64.0), refine_stop=0)
    far = example._replace(view=View(example.view.ray_grid, torch.cat([rotation, position * 64], dim=1)))
    near_losses, far_losses = (finish(*pair)[-1].terms for pair in zip(fits, (example, far), strict=True))
    assert torch.allclose(near_losses["image"], far_losses["image"], rtol=1e-3)
    moved = (fits[0].scene.primitives.means - means).norm()
    assert (fits[1].scene.primitives.means / 64 - fits[0].scene.primitives.means).norm() < 0.01 * moved
