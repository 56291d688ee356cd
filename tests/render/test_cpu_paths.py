"""The CPU's faster paths give what its plainer ones give, on every SIMD level."""

from dataclasses import replace

import pytest
import torch

from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render import native
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import decode, initial_weights
from nht_nerfstudio.scene.frame import draw_frame
from nht_nerfstudio.scene.outputs import outputs_of, outputs_with_torch
from tests.scenes import make_view, random_primitives, random_scene, with_gradients


@pytest.fixture(params=native.simd_levels(), autouse=True)
def level(request):
    with native.use_level(request.param):
        yield request.param


def image_and_gradients(cloud, view):
    leaves = with_gradients(cloud)
    harmonics = rasterize(leaves, view, BlendOptions(min_weight=0.01)).harmonics
    direction = torch.randn(harmonics.shape, generator=torch.Generator().manual_seed(0))
    return harmonics, *torch.autograd.grad(harmonics, leaves, direction)


@pytest.mark.parametrize("kind", KINDS)
def test_decoding_each_tile_equals_decoding_the_picture(kind):
    view = make_view(53, 35)
    scene = random_scene(kind=kind)
    appearance = replace(scene.appearance, pixel_filter=0.1)
    with native.use_rounding(False):
        frame = draw_frame(scene.primitives, 3 * scene.decoder, appearance, view, surface=True)
    blended = rasterize(scene.primitives, view, appearance.picture_options, surface=True)
    assert torch.allclose(frame.colours, decode(3 * scene.decoder, appearance, blended.harmonics, view), atol=1e-6)
    assert torch.equal(frame.accumulation, blended.accumulation)
    assert torch.equal(frame.surface, blended.surface)
    assert frame.colours.std() > 0.05


@pytest.mark.parametrize(("features", "width", "layers"), [(48, 64, 2), (16, 16, 1), (28, 48, 4), (20, 128, 3)])
def test_products_in_bfloat16_change_a_picture_by_less_than_its_last_bit(features, width, layers, level):
    view = make_view(53, 35)
    encoding = "relu" if features == 28 else "sincos"  # This fills the first layer's inputs, and leaves it no bias.
    appearance = Appearance(
        num_features=features, feature_encoding=encoding, decoder_width=width, decoder_layers=layers
    )
    cloud = random_primitives(view.camera_to_world, features=features)
    weights = initial_weights(appearance, torch.Generator().manual_seed(0))
    exact = decode(weights, appearance, rasterize(cloud, view, appearance.picture_options).harmonics, view)
    with native.use_rounding(True):
        errors = (draw_frame(cloud, weights, appearance, view).colours - exact).abs()
    assert errors.max() < 1 / 255 < exact.std()
    assert errors.max() > 1e-5 or level == "avx512"  # A processor of that level may lack the instruction.


def test_the_native_outputs_equal_torchs():
    view = make_view(130, 70)
    blended = rasterize(random_scene(size=0.05).primitives, view, surface=True)
    given = blended.harmonics[:3] + 0.5, blended.accumulation, blended.surface, view.camera_to_world
    assert (blended.accumulation == 0).any() and given[0].min() < 0 and given[0].max() > 1
    torch.testing.assert_close(outputs_of(*given), outputs_with_torch(*given))


def test_outlines_cull_no_hit_that_shapes_find():
    """Rays with origins, even if those are all zero, meet the shapes and not the outlines."""
    view = make_view(150, 90, focal=60)
    cloud = random_primitives(view.camera_to_world, count=700, features=4, size=0.02, distance=1.0)
    cloud.scales[::2, 0] += 2
    directions = view.ray_grid.directions
    with_origins = View(RayGrid(directions, torch.zeros_like(directions)), view.camera_to_world)
    ours, expected = (rasterize(cloud, one).accumulation for one in (view, with_origins))
    # A hit at the very edge of a primitive may fall either way.
    assert ((ours - expected).abs() > 1e-4).sum() <= 3
    assert expected.mean() > 0.2


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    """There are enough primitives for each thread to sort a slab of them, and many share their depth."""
    view = make_view(64, 48, pose=torch.eye(4)[:3])
    cloud = random_primitives(view.camera_to_world, count=5000, features=4, size=0.01, spread=0.4)
    cloud.means[:, 2] = cloud.means[:, 2].round(decimals=1)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(native, "thread_count", lambda threads=threads: threads)
        results.append(image_and_gradients(cloud, view))
    assert all(map(torch.equal, *results))
    assert results[0][1].any(1).sum() > 1000
