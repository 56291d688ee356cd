"""Pictures on the CUDA path, where blending and decoding are one kernel, and its binning."""

from dataclasses import replace

import pytest
import torch
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio.decoder import fused
from nht_nerfstudio.render import cuda, native
from nht_nerfstudio.scene import frame
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene, draw
from tests import backends
from tests.scenes import make_view, random_pose, random_primitives

pytestmark = [
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("backend", backends.CUDA_NAMES, indirect=True),
]

NARROW = Appearance(decoder_width=64, decoder_layers=2)


def scene_of(appearance):
    primitives = random_primitives(random_pose(), features=appearance.num_features, kind=appearance.primitive)
    return Scene(primitives, 2 * initial_weights(appearance, torch.Generator().manual_seed(0)), appearance)


def assert_draws_as_the_cpu(scene, view):
    with native.use_cuda_module(None):
        want = draw(scene, view)
    placed = replace(scene, primitives=backends.placed(scene.primitives), decoder=scene.decoder.to(backends.device()))
    got = draw(placed, backends.placed(view))
    assert want["rgb"].std((0, 1)).max() > 0.03
    for name, image in want.items():
        assert (got[name].cpu() - image).abs().quantile(0.99) < 0.01, name


@pytest.mark.parametrize(
    ("appearance", "model"),
    [
        (Appearance(pixel_filter=0.5), CameraType.PERSPECTIVE),
        (replace(NARROW, num_features=64, view_encoding="centre-ray"), CameraType.FISHEYE),
        (replace(NARROW, num_features=80, min_weight=0.01), CameraType.PERSPECTIVE),
        (replace(NARROW, primitive="surfel", num_features=36, pixel_filter=0.2), CameraType.ORTHOPHOTO),
        (replace(NARROW, primitive="triangle", num_features=9, decoder_layers=1), CameraType.PERSPECTIVE),
    ],
)
@pytest.mark.usefixtures("in_float32")
def test_one_kernel_draws_what_the_cpu_draws(monkeypatch, appearance, model):
    monkeypatch.setattr(frame, "fuses_frames", lambda *_: True)
    monkeypatch.setattr(fused._Fused, "apply", None)  # The decoder must not run by itself.
    assert_draws_as_the_cpu(scene_of(appearance), make_view(21, 18, model, focal=16))


@pytest.mark.parametrize("changes", [{"num_features": 84}, {"feature_encoding": "cos"}, {"decoder_width": 32}])
def test_other_scenes_take_two_stages(changes):
    assert_draws_as_the_cpu(scene_of(replace(NARROW, **changes)), make_view(21, 18))


def test_a_wrong_kernel_gives_way_to_two_stages(monkeypatch, capsys):
    def negated(network, weights, directions):
        return fused.kernel_network(network, -weights, directions)

    monkeypatch.setattr(frame, "_verdicts", {})
    assert frame.fuses_frames(NARROW, backends.device()) and not capsys.readouterr().out
    frame._verdicts.clear()
    monkeypatch.setattr(frame, "kernel_network", negated)
    assert_draws_as_the_cpu(replace(scene_of(NARROW), background=(0.2, 0.4, 1.0)), make_view(21, 18))
    assert "gives wrong colours" in capsys.readouterr().out


def test_a_frame_with_too_many_tiles_for_short_keys(monkeypatch):
    cloud = random_primitives(random_pose(), count=20, features=4, size=0.4)
    view = make_view(83, 70)
    short = backends.blend(cloud, view)
    monkeypatch.setattr(cuda, "_MAX_SHORT_TILES", 10)
    assert short.accumulation.mean() > 0.2 and torch.equal(backends.blend(cloud, view).harmonics, short.harmonics)
