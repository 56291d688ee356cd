"""Each fault is put into photos of a known scene, and training has to find it."""

import pytest
import torch
from torch.nn import functional

from nht_nerfstudio.corrections import blur, camera
from nht_nerfstudio.corrections.exposure import exposed
from nht_nerfstudio.corrections.transients import find_transients
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.photometric import compare
from tests.corrections.speckles import CORRECTIONS, FROZEN, VIEWS, examples_of, fitted, new_fit, picture, stepped
from tests.runs import assert_same_weights

CLEAN = [picture(view) for view in VIEWS]


def centred(deviations):
    values = torch.randn(len(VIEWS), len(deviations), generator=torch.Generator().manual_seed(1))
    return (values - values.mean(0)) * torch.tensor(deviations)


def with_intruder(photo, top=20, left=30, side=30):
    photo = photo.clone()
    photo[:, top : top + side, left : left + side] = torch.tensor([0.9, 0.1, 0.1])[:, None, None]
    return photo


def streaked_sideways(photo):
    return functional.avg_pool2d(photo, (1, 7), 1, (0, 3), count_include_pad=False)


def target_of(fit, photos, index):
    return fit.trained_target(CLEAN[index], Target.of(examples_of(photos)[index], torch.device("cpu")), index)


def test_a_clean_capture_trains_as_if_nothing_were_measured():
    corrected, plain = (fitted(CLEAN, epochs=5, features_lr=1e-3, **on) for on in (CORRECTIONS, {}))
    assert corrected.findings() == []
    assert corrected.state()["cameras.counts"].min() > 0
    torch.testing.assert_close(corrected.scene.primitives.features, plain.scene.primitives.features)


def test_exposure_white_balance_and_vignette():
    true = centred([0.15, 0.15, 0.15, 0, 0]) + torch.tensor([0, 0, 0, 0, -0.2])
    fit = fitted([exposed(*pair) for pair in zip(CLEAN, true, strict=True)], **CORRECTIONS)
    torch.testing.assert_close(fit.state()["exposures"][:, :5], true, atol=0.025, rtol=0)
    (finding,) = fit.findings()
    assert "exposure that varies" in finding and "darker" in finding


def test_a_clipped_highlight_does_not_pull_the_scene_down():
    true = torch.zeros(6, 5)
    true[:, :3] = torch.tensor([0.7, -0.14, -0.14, -0.14, -0.14, -0.14])[:, None]
    photos = [exposed(*pair) for pair in zip(CLEAN, true, strict=True)]
    is_clipped = photos[0] > 1.1
    assert is_clipped.float().mean() > 0.05
    target = target_of(fitted(photos, steady_exposure=True), photos, 0)
    assert (target.colours - CLEAN[0])[is_clipped].abs().max() < 0.01


@pytest.mark.parametrize(
    ("name", "errors"),
    [
        ("poses", centred([0.015] * 3 + [0.006] * 3 + [0] * 7)),
        ("rolling shutter", centred([0] * 9 + [0.012, 0.012, 0, 0])),
        ("rolling shutter", centred([0] * 6 + [0.012, 0.012] + [0] * 5)),
        ("focal lengths", torch.tensor([[0] * 12 + [0.02]] * 6)),
    ],
)
def test_errors_of_the_cameras(name, errors):
    photos = [picture(camera.corrected_view(*pair)) for pair in zip(VIEWS, errors, strict=True)]
    fit = fitted(photos, epochs=16, refine_cameras=True)
    found = [picture(fit.trained_view(example)) for example in examples_of(photos)]
    before, after = ((torch.stack(pictures) - torch.stack(photos)).square().mean() for pictures in (CLEAN, found))
    assert after < before / 4 and name in fit.findings()[0]


def test_an_intruder_has_no_say_in_the_loss_or_in_densification():
    photos = [with_intruder(CLEAN[0]), *CLEAN[1:]]
    fit, plain = (fitted(photos, epochs=30, ignore_transients=on) for on in (True, False))
    weights = target_of(fit, photos, 0).weights
    assert weights[20:50, 30:60].max() < 0.01 and weights.mean() > 0.8 and target_of(fit, photos, 1).weights is None
    assert fit.state()["record"][1].max() < 0.3 * plain.state()["record"][1].max()


def test_detail_that_is_not_learnt_yet_is_no_intruder():
    large = functional.interpolate(CLEAN[0][None], scale_factor=4)[0]
    detail = torch.randn(160, 160, generator=torch.Generator().manual_seed(0)).sign()
    detailed = large + 0.25 * functional.pad(detail, (100, 252, 100, 124))
    assert not find_transients(large, detailed).any()


def test_in_a_sparse_capture_only_small_things_are_left_out():
    found = find_transients(CLEAN[0] + 0.01, with_intruder(with_intruder(CLEAN[0]), 72, 102, 9), only_small=True)
    assert found[72:81, 102:111].all() and not found[20:50, 30:60].any()


def test_a_streak_is_measured_and_rendered():
    photos = [streaked_sideways(CLEAN[0]), *CLEAN[1:]]
    fit = fitted(photos, model_blur=True)
    streaks = fit.state()["streaks"][:, :2]
    assert streaks[0].abs().tolist() == pytest.approx([7, 0], abs=1.1) and not streaks[1:].any()
    modelled = fit.step(0, examples_of(photos)[0]).psnr
    assert modelled > compare(CLEAN[0], photos[0]).psnr + 8


@pytest.mark.parametrize("degrees", [30, 90, 135])
def test_a_streak_is_rendered_in_the_direction_in_which_it_is_measured(degrees):
    angle = torch.tensor(degrees).deg2rad()
    streak = 6 * torch.stack([angle.cos(), angle.sin()])
    view = VIEWS[0]
    photo = torch.empty_like(CLEAN[0])
    for corner in range(4):
        blurred = blur.block_means(picture(View(blur.streaked(view.ray_grid, streak, corner), view.camera_to_world)))
        photo[:, corner // 2 :: 2, corner % 2 :: 2] = blurred[:, ::2, ::2]
    measured = blur.measure_streak(blur.patches_of(CLEAN[0]), blur.patches_of(photo), torch.ones(96, 128))[:2]
    assert min((measured - streak).norm(), (measured + streak).norm()) < 1.2


@pytest.mark.parametrize("stop", [9, 18])
def test_a_resumed_run_equals_an_unbroken_one(stop):
    """The first stop is in the middle of an epoch that measures."""
    views = [camera.corrected_view(*pair) for pair in zip(VIEWS, centred([0.008] * 13), strict=True)]
    photos = [exposed(picture(view), one) for view, one in zip(views, centred([0.1] * 3 + [0, 0]), strict=True)]
    examples = examples_of([with_intruder(photos[0]), streaked_sideways(photos[1]), *photos[2:]])
    settings = FROZEN | CORRECTIONS | {"features_lr": 1e-3}
    unbroken = stepped(new_fit(42, **settings), examples, range(stop))
    resumed = new_fit(42, unbroken.scene, **settings)
    resumed.restore(unbroken.state())
    for fit in (unbroken, resumed):
        stepped(fit, examples, range(stop, 42))
    assert len(unbroken.findings()) == 4
    assert_same_weights(unbroken.scene, resumed.scene)


def test_a_run_that_resumes_with_other_photos_measures_them_anew():
    before = fitted([one * (0.8 + 0.05 * index) for index, one in enumerate(CLEAN)], epochs=3, steady_exposure=True)
    resumed = Fit(before.scene, before.schedule, before.units, seed=0, photos=5)
    resumed.restore(before.state())
    assert before.findings() and not resumed.findings()


def test_a_photo_that_fits_nothing_does_not_move_the_other_cameras():
    assert fitted([CLEAN[0].flip(2), *CLEAN[1:]], epochs=16, refine_cameras=True).findings() == []
