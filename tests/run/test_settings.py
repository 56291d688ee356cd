"""Where each setting of a run comes from."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.run.budget import CaptureSize, budget
from nht_nerfstudio.run.settings import ANY_CAPTURE, Request, resolve
from nht_nerfstudio.training.recipe import Recipe
from tests.runs import parse, settings_of
from tests.samples import FOLDER

CPU = ["--machine.device-type", "cpu"]


def recipe_of(method, *flags):
    return settings_of(parse(method, [*CPU, *flags])).schedule.recipe


def test_the_paper_presets_have_the_papers_numbers():
    schedule = settings_of(parse("nht-paper", [])).schedule
    paper = schedule.recipe
    assert paper == Recipe(draw_background=True)
    assert (schedule.steps, paper.max_primitives, paper.num_features) == (30_000, 1_000_000, 48)
    assert (paper.decoder_width, paper.decoder_layers, paper.pixel_strides, paper.min_weight) == (128, 3, (1,), 0)
    assert recipe_of("nht-big") == replace(paper, num_features=64, max_primitives=2_000_000)


def test_nht_follows_the_device_but_keeps_what_the_user_set():
    schedule = resolve(Request(device_type="cuda", chosen={"num_features": 16}), ANY_CAPTURE).schedule
    recipe = schedule.recipe
    assert (schedule.steps, recipe.num_features, recipe.pixel_strides) == (20_000, 16, (1,))
    assert recipe.max_primitives == 5 * budget(ANY_CAPTURE).primitives


@pytest.mark.parametrize("method", ["nht", "nht-paper"])
@pytest.mark.parametrize("steps", [30_000, 30_001])
def test_steps_that_a_program_sets_are_kept_whatever_the_effort(method, steps):
    config = replace(parse(method, CPU), effort=0.1, max_num_iterations=steps)
    assert settings_of(config).schedule.steps == steps


def test_none_lets_the_capture_decide():
    flags = ["--max-num-iterations", "None", "--pipeline.model.max-primitives", "None"]
    schedule = settings_of(parse("nht-paper", flags)).schedule
    assert (schedule.steps, schedule.recipe.max_primitives) == budget(ANY_CAPTURE)[:2]


def test_a_strategy_brings_its_noise_and_its_times():
    mcmc = recipe_of("nht", "--pipeline.model.refinement", "opacity")
    assert (mcmc.noise, mcmc.growth, mcmc.refine_every) == (5e5, 1.05, 1 / 300)
    assert recipe_of("nht").noise == recipe_of("nht-paper", "--pipeline.model.refinement", "error").noise == 0
    assert recipe_of("nht", "--pipeline.model.refinement", "opacity", "--pipeline.model.noise", "7").noise == 7


def test_a_resumed_run_keeps_what_is_left_open_and_takes_a_flag_that_equals_a_default():
    stored = read_checkpoint(FOLDER / "v2-run/nerfstudio_models/step-000000200.ckpt", torch.device("cpu"))
    assert settings_of(parse("nht-paper", []), stored).schedule == stored.schedule
    flags = ["--pipeline.model.correct-exposure", "False", "--pipeline.model.camera-optimizer.mode", "off"]
    changed = replace(stored.schedule.recipe, correct_exposure=False, refine_poses="off")
    assert settings_of(parse("nht", flags), stored).schedule.recipe == changed != stored.schedule.recipe


def test_a_misspelt_setting_is_refused():
    with pytest.raises(TypeError, match="max_primitive"):
        resolve(Request(chosen={"max_primitive": 5}), ANY_CAPTURE)


def on_a_card(capture, **chosen):
    return resolve(Request(device_type="cuda", chosen=chosen), capture).schedule


def test_a_card_stops_where_a_small_capture_would_overfit():
    fox, garden = on_a_card(CaptureSize(43, 360 * 640)), on_a_card(CaptureSize(161, 1600 * 1036))
    assert (fox.steps, garden.steps) == (8600, 30_000)
    assert fox.recipe.max_primitives <= 360 * 640 / 1.5 and 700_000 < garden.recipe.max_primitives < 1_300_000
    assert (fox.recipe.variation_gain, garden.recipe.variation_gain) == pytest.approx((2.0, 4.0), abs=0.01)
    assert on_a_card(CaptureSize(43, 360 * 640), features_lr=0.5).recipe.features_lr == 0.5


def test_rates_fall_with_the_passes_over_the_photos_and_ranks_share_out_the_decays():
    capture = CaptureSize(100, 640 * 480)
    short, brief, long = (
        resolve(Request(chosen={"steps": steps}), capture).schedule.recipe for steps in (500, 2000, 20_000)
    )
    assert short.features_lr == brief.features_lr == pytest.approx(10**0.35 * long.features_lr)
    assert brief.variation_decay > long.variation_decay and brief.quats_lr == long.quats_lr
    shared = resolve(Request(ranks=4, chosen={"steps": 5000}), capture).schedule.recipe
    assert shared.variation_decay == pytest.approx(4 * long.variation_decay, rel=0.01)


def test_only_more_than_the_usual_effort_brings_dropout_and_never_to_the_papers_recipe():
    def dropout(method, effort):
        return resolve(Request(method, effort=effort), ANY_CAPTURE).schedule.recipe.least_dropout

    assert 0 == dropout("nht", 0.3) == dropout("nht", 1) < dropout("nht", 3) < dropout("nht", 1000) <= 0.3
    assert dropout("nht-paper", 3) == 0


@pytest.mark.parametrize("photos", [700, 2000])
def test_a_round_of_densification_sees_every_photo_of_a_large_capture(photos):
    assert on_a_card(CaptureSize(photos, 1_000_000)).refine_period >= photos
