"""The CPU's native step gives what the step in torch gives, on every SIMD level."""

import math
from dataclasses import asdict, replace

import pytest
import torch
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import KINDS, TENSOR_NAMES
from nht_nerfstudio.render import native
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.extensions.blur import MotionBlur
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.scenes import make_view, random_pose, random_primitives, random_scene

WIDTH, HEIGHT = 75, 53
EVERY_TERM = {
    "rmse_weight": 2.0,
    "coverage_weight": 0.04,
    "direction_weight": 0.15,
    "depth_weight": 0.2,
    "draw_background": True,
    "refinement": "squared-error",
    "refine_stop": 0.0,
}


@pytest.fixture(params=native.simd_levels(), autouse=True)
def level(request):
    with native.use_level(request.param):
        yield


def random(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(math.prod(shape)))


def make_example(channels=3, view=None, **fields):
    """The depth map has entries that are unknown, far away, and on either side of the scene."""
    least = random(1, 14, 19) * 2 - 0.2
    logs = torch.cat([least, least + 0.1])
    logs[1, :4] = math.inf
    logs[0, :2] = -math.inf
    pixels = (random(HEIGHT, WIDTH, channels) * 255).byte()
    depth = DepthMap(4, logs, far_share=0.5, far_colour=torch.tensor([0.2, 0.5, 0.9]))
    return Example(view or make_view(WIDTH, HEIGHT), pixels, depth=depth, **fields)


def make_fit(scene, natively, sparsity=0.0, **settings):
    recipe = Recipe(**asdict(scene.appearance), **(EVERY_TERM | settings))
    fit = Fit(scene, Schedule(recipe, 100), Units(1.0, 1.0), seed=0, photos=1, sparsity=sparsity)
    assert fit.steps_natively
    fit.steps_natively = natively
    return fit


def descent_of(fit, example, step=0, epoch=0):
    """Returns the loss, the gradients and the statistics of one step, and what it has measured of the photo."""
    loss, gradients = fit._descent(step, epoch, [example])
    assert not gradients.fault
    weights, errors = (row.clone() for row in fit._strategy.this_step)
    rows = weights > 0 if fit.schedule.recipe.sparse_updates else slice(None)
    of_primitives = {name: tensor[rows] for name, tensor in zip(TENSOR_NAMES, gradients.primitives, strict=True)}
    measured = {one.name: sums for one in fit._extensions for sums in one.sums(epoch)}
    others = {"psnr": loss.psnr, "weights": weights, "errors": errors, "decoder": gradients.others["decoder"].clone()}
    return loss.terms | of_primitives | measured | others


def assert_same_descent(scene, example, prepare=lambda fit: None, step=0, epoch=0, **settings):
    fits = [make_fit(scene, natively, **settings) for natively in (True, False)]
    for fit in fits:
        prepare(fit)
    ours, oracle = (descent_of(fit, example, step, epoch) for fit in fits)
    assert list(ours) == list(oracle)
    for name, expected in oracle.items():
        assert expected.numel() == 0 or expected.any(), name
        assert (ours[name] - expected).norm() <= 3e-4 * expected.norm(), name
    return ours


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sparse", [False, True])
def test_every_term_and_gradient_agrees(kind, sparse):
    scene = random_scene(kind=kind, count=1100, size=0.03, spread=1.5)
    ours = assert_same_descent(scene, make_example(), sparse_updates=sparse, pixel_strides=(2,))
    assert {"image", "rmse", "coverage", "directions", "empty space", "depth"} < set(ours)


@pytest.mark.parametrize(
    "changes",
    [
        {"num_features": 48, "decoder_width": 64, "min_weight": 0.015},
        {"num_features": 80, "decoder_width": 48, "decoder_layers": 3},
        {"num_features": 28, "feature_encoding": "relu", "decoder_layers": 1},
        {"view_encoding": "centre-ray", "cull_by_centre": True},
    ],
    ids=lambda changes: "-".join(map(str, changes.values())),
)
def test_other_appearances_agree(changes):
    scene = random_scene()
    appearance = replace(scene.appearance, **changes)
    primitives = random_primitives(random_pose(), features=appearance.num_features)
    decoder = initial_weights(appearance, torch.Generator().manual_seed(0))
    assert_same_descent(replace(scene, primitives=primitives, decoder=decoder, appearance=appearance), make_example())


@pytest.mark.parametrize("channels", [3, 4])
def test_an_object_before_a_background_agrees(channels):
    scene = replace(random_scene(size=0.05, spread=0.4), background=(1.0, 1.0, 1.0))
    example = make_example(channels, backdrop=(1.0, 1.0, 1.0) if channels == 3 else None)
    example.pixels[:20] = 255
    assert_same_descent(scene, example)


@pytest.mark.parametrize("kind", [CameraType.FISHEYE, CameraType.EQUIRECTANGULAR, CameraType.ORTHOPHOTO])
def test_other_cameras_and_a_mask_agree(kind):
    view = make_view(WIDTH, HEIGHT, kind, focal=12 if kind is CameraType.FISHEYE else 40)
    scene = replace(random_scene(), background=(0.2, 0.3, 0.4))
    assert_same_descent(scene, make_example(view=view, mask=random(HEIGHT, WIDTH) > 0.3))


def test_dropout_agrees():
    dropped, whole = (
        assert_same_descent(random_scene(), make_example(), step=60, sparsity=sparsity, dropout=0.5)
        for sparsity in (1.0, 0.0)
    )
    in_any_case = descent_of(make_fit(random_scene(), True, least_dropout=0.5), make_example(), step=60)
    assert torch.equal(in_any_case["weights"], dropped["weights"])
    assert dropped["weights"].count_nonzero() < 0.7 * whole["weights"].count_nonzero()


def test_a_blurred_photo_agrees():
    def with_streak(fit):
        (blur,) = (one for one in fit._extensions if isinstance(one, MotionBlur))
        blur.applied[0] = torch.tensor([4.0, 1.0, 0.5])
        blur.after_restore()

    assert_same_descent(random_scene(), make_example(), with_streak, model_blur=True)


def test_the_measurements_of_a_photos_faults_agree():
    ours = assert_same_descent(
        random_scene(), make_example(), step=1, epoch=1, steady_exposure=True, refine_cameras=True
    )
    assert {"exposures", "cameras"} < set(ours)


@pytest.mark.parametrize("sampling", [3, 4])
def test_the_sampled_gradient_of_the_decoder_is_exact_on_average_and_changes_no_other(sampling):
    settings = {"direction_weight": 0.0, "depth_weight": 0.0}
    exact = descent_of(make_fit(random_scene(), False, **settings), make_example())
    turns = [
        descent_of(make_fit(random_scene(), True, decoder_sampling=sampling, **settings), make_example(), step)
        for step in range(sampling)
    ]

    def error(got, name):
        return (got - exact[name]).norm() / exact[name].norm()

    assert (
        error(sum(turn["decoder"] for turn in turns) / sampling, "decoder")
        < 1e-4
        < error(turns[0]["decoder"], "decoder")
    )
    assert max(error(turn[name], name) for turn in turns for name in TENSOR_NAMES) < 3e-4


def test_a_step_leaves_nothing_behind_for_the_next():
    """The first photo is larger, and shows other primitives."""
    scene = random_scene(count=600, size=0.05, spread=1.5)
    other = Example(make_view(120, 90, focal=30), (random(90, 120, 3) * 255).byte())
    used, fresh = (make_fit(scene, True, sparse_updates=True) for _ in "ab")
    used._descent(0, 0, [other])
    used._strategy.step_post_update(0, 1)
    ours, expected = (descent_of(fit, make_example()) for fit in (used, fresh))
    assert all(torch.equal(ours[name], tensor) for name, tensor in expected.items())


@pytest.mark.parametrize("feature", [math.nan, 1e5])
def test_a_primitive_whose_features_no_picture_would_draw_is_left_out(feature):
    scene = random_scene()
    heaviest = descent_of(make_fit(scene, True), make_example())["weights"].argmax()
    scene.primitives.features[heaviest, 1] = feature
    assert assert_same_descent(scene, make_example())["weights"][heaviest] == 0


def test_too_many_pairs_are_an_error(monkeypatch):
    monkeypatch.setattr(native, "MAX_PAIRS", 10)
    with pytest.raises(InputError, match="overlap more than 10 tiles"):
        make_fit(random_scene(), True).step(0, make_example())
