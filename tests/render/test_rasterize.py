"""Holds every back end to the reference, in values and gradients."""

import math
from copy import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render import reference
from nht_nerfstudio.render.blend import ENCODINGS, PAPER_BLEND, BlendOptions
from nht_nerfstudio.render.rasterize import DensificationStats, RayGradients
from nht_nerfstudio.render.ray_grid import RayGrid, View
from tests.backends import blend, fetches_halves
from tests.scenes import DISTORTION, make_view, random_pose, random_primitives, with_gradients

pytestmark = pytest.mark.usefixtures("backend")


def assert_matches_reference(primitives, view, blend_options=PAPER_BLEND, surface=True, tolerance=1.0):
    """Returns the image and the gradients. Pixels that float32 cannot call are left out, and must be few."""
    ours = with_gradients(primitives)
    exact = with_gradients(primitives, torch.float64)
    image = blend(ours, view, blend_options, surface)
    expected, too_close = reference.render(exact, view, blend_options)
    assert too_close.sum() <= 2 + 0.1 * too_close.numel()
    assert (image.surface is not None) == surface

    generator = torch.Generator().manual_seed(7)
    our_loss = 0
    exact_loss = 0
    for name, got, want in zip(image._fields, image, expected, strict=True):
        if got is None:
            continue
        assert got.isfinite().all(), name
        error = ((got - want) * ~too_close).abs().max()
        assert error <= 2e-4 * tolerance * max(1, want.abs().max()), name
        direction = torch.randn(got.shape, generator=generator) * ~too_close
        our_loss = our_loss + (got * direction).sum()
        exact_loss = exact_loss + (want * direction).sum()

    gradients = Primitives(ours.kind, *torch.autograd.grad(our_loss, list(ours)))
    wanted = torch.autograd.grad(exact_loss, exact, materialize_grads=True)
    for name, got, want in zip(ours.by_name(), gradients, wanted, strict=True):
        # Tensor cores sum the features' gradients, from terms that are rounded to half precision.
        allowed = 1.5e-3 if name == "features" and fetches_halves() else 5e-4
        if got.numel():
            assert (got - want).abs().max() <= allowed * tolerance * want.abs().max() + 1e-5, name
    return image, gradients


@pytest.fixture
def view():
    return make_view()


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def cloud(view, kind):
    return random_primitives(view.camera_to_world, kind=kind)


@pytest.fixture
def gaussians(view):
    return random_primitives(view.camera_to_world)


@pytest.mark.parametrize("surface", [False, True])
@pytest.mark.parametrize("encoding", [*ENCODINGS, "flat"])
def test_encodings(view, kind, encoding, surface):
    cloud = random_primitives(view.camera_to_world, features=48 if encoding == "sh" else 12, kind=kind)
    # The colours of spherical harmonics are worked out on the way, so they are not exact in half precision.
    tolerance = 5 if encoding == "sh" and fetches_halves() else 1
    image, gradients = assert_matches_reference(cloud, view, BlendOptions(encoding), surface, tolerance)
    assert image.accumulation.mean() > 0.2
    assert all(gradient.abs().max() > 0.1 for gradient in gradients if gradient.numel())


@pytest.mark.parametrize("min_weight", [0.002, 0.03])
def test_light_hits_are_skipped(view, kind, min_weight):
    cloud = random_primitives(view.camera_to_world, count=100, size=0.2, kind=kind)
    image, _ = assert_matches_reference(cloud, view, BlendOptions(min_weight=min_weight))
    assert (blend(cloud, view).accumulation - image.accumulation).max() > min_weight


def test_culling_behind_veils_loses_no_hit(kind):
    """Wide primitives dim whole blocks evenly, which is where the bounds of those behind them shrink most."""
    view = make_view(64, 48)
    veils = random_primitives(view.camera_to_world, 8, size=1.0, distance=1.5, spread=0.1, seed=1, kind=kind)
    veils = veils.changed(opacities=torch.zeros(8))
    behind = random_primitives(view.camera_to_world, size=0.3, distance=4.0, kind=kind)
    cloud = veils.joined(behind)
    blend_options = BlendOptions(min_weight=0.02)
    image, _ = assert_matches_reference(cloud, view, blend_options)
    in_front = blend(veils, view, blend_options).accumulation
    assert ((in_front > 0.6) & (image.accumulation > in_front)).float().mean() > 0.1


@pytest.mark.parametrize("model", [CameraType.PERSPECTIVE, CameraType.ORTHOPHOTO, CameraType.FISHEYE])
def test_culling_by_centre(model):
    view = make_view(kind=model, focal=16)
    cloud = random_primitives(view.camera_to_world, count=30, features=4, size=0.4, distance=0.5)
    image, _ = assert_matches_reference(cloud, view, BlendOptions(cull_by_centre=True))
    assert torch.equal(blend(cloud, view).accumulation, image.accumulation) == (model is CameraType.FISHEYE)


@pytest.mark.parametrize("features", [4, 12, 48, 64, 80, 256])
def test_feature_counts(view, features):
    image, _ = assert_matches_reference(random_primitives(view.camera_to_world, 30, features), view)
    assert len(image.harmonics) == features // 2


@pytest.mark.parametrize("size", [(1, 1), (2, 35), (35, 3), (16, 16), (17, 15), (67, 66), (261, 5)])
def test_image_sizes(gaussians, size):
    image, _ = assert_matches_reference(gaussians, make_view(*size))
    assert image.accumulation.shape == size[::-1]


@pytest.mark.parametrize(
    ("model", "focal", "distortion", "distance"),
    [
        (CameraType.PERSPECTIVE, 40, DISTORTION, 2.5),
        (CameraType.PERSPECTIVE, 6, None, 0.5),
        (CameraType.FISHEYE, 12, (0.02, -0.004, 0, 0, 0, 0), 0),
        (CameraType.FISHEYE624, 30, (0.02, -0.004, 0, 0, 0, 0, 1e-3, -1e-3, 1e-3, 0, -1e-3, 0), 1.5),
        (CameraType.EQUIRECTANGULAR, 24, None, 0),
        (CameraType.OMNIDIRECTIONALSTEREO_L, 24, None, 0),
        (CameraType.VR180_R, 24, None, 0.5),
        (CameraType.ORTHOPHOTO, 16, None, 0.5),
    ],
)
def test_camera_models(kind, model, focal, distortion, distance):
    view = make_view(48, 24, model, distortion, focal)
    cloud = random_primitives(view.camera_to_world, distance=distance, size=0.08, kind=kind)
    assert assert_matches_reference(cloud, view)[0].accumulation.mean() > 0.04


def test_pixels_without_a_ray_stay_empty(gaussians, view):
    directions = view.ray_grid.directions.clone()
    directions[:, :18, :20] = math.nan
    directions[:, 22, 25] = 0
    image, _ = assert_matches_reference(gaussians, View(RayGrid(directions), view.camera_to_world))
    assert not image.accumulation[:18, :20].any()
    assert image.accumulation[22, 25] == 0 < image.accumulation[22, 24]


@pytest.mark.parametrize("case", ["none", "behind", "aside", "faint"])
def test_nothing_in_view(view, kind, case):
    cloud = random_primitives(view.camera_to_world, count=0 if case == "none" else 20, size=0.03, spread=0.3, kind=kind)
    right, _, back = view.camera_to_world[:, :3].T
    cloud.means.view(-1, 3).add_({"behind": 6 * back, "aside": 9 * right}.get(case, 0))
    cloud.opacities.sub_(30 * (case == "faint"))
    image, gradients = assert_matches_reference(cloud, view)
    assert not any(tensor.any() for tensor in (*image, *gradients))


def test_camera_inside_primitives(kind):
    view = make_view(focal=15)
    cloud = random_primitives(view.camera_to_world, count=6, size=1.0, distance=0, spread=0.2, kind=kind)
    cloud.opacities.fill_(-1)
    image, _ = assert_matches_reference(cloud, view)
    assert image.accumulation.std() > 0.03  # Some rays have the hit behind them, and some ahead.


def test_rays_end_in_a_deep_opaque_stack(view):
    cloud = random_primitives(view.camera_to_world, count=120, size=0.8, spread=0.3)
    cloud.opacities.add_(4)
    image, gradients = assert_matches_reference(cloud, view)
    assert image.accumulation.min() > 0.98
    assert (gradients.features == 0).all(1).sum() > 20


def test_a_ray_that_ends_alone_gives_nothing_to_what_lies_behind():
    view = make_view(2, 1, focal=2, pose=torch.eye(4)[:3])
    cloud = random_primitives(view.camera_to_world, count=4)
    cloud.means[:] = view.ray_grid.directions[:, 0, 0] * torch.arange(1.0, 5)[:, None]
    cloud.scales[:3], cloud.scales[3], cloud.opacities[:] = -4, 1, torch.tensor([0.98, 0.6, 0.989, 0.9]).logit()
    assert_matches_reference(cloud, view)


@pytest.mark.parametrize("kind", ["gaussian", "surfel"])
def test_zero_tiny_and_huge_quaternions(cloud, view):
    cloud.quats[:15] = 0
    cloud.quats[15:20] *= 1e-20
    cloud.quats[20:25] *= 1e8
    _, gradients = assert_matches_reference(cloud, view)
    assert not gradients.quats[:20].any()
    assert gradients.means[:20].any()


@pytest.mark.parametrize(
    "log_scales",
    [(-2, -2, -14), (-1, -17, -2), (-2, -200, -2), (-3, 9, -3), (12, 12, 12), (90, 90, -3), (-40, -40, -40)],
    ids=["flat", "flatter", "clamped-flat", "needle", "huge", "sheet", "speck"],
)
@pytest.mark.parametrize("kind", ["gaussian", "surfel"])
def test_extreme_scales(cloud, view, log_scales):
    cloud.scales[:4] = torch.tensor(log_scales[: cloud.scales.shape[1]]) + cloud.scales[:4].sub(-2).clamp(-0.3, 0.3)
    cloud.opacities[:4] = -0.5
    assert_matches_reference(cloud, view, tolerance=3)


@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
def test_a_poisoned_primitive_is_left_out(cloud, view, poison):
    for index, tensor in enumerate(cloud):
        (tensor if tensor.numel() else cloud.means)[index : index + 1].view(-1)[-1] = poison
    cloud.features[5, 0] = 1e30
    image, gradients = assert_matches_reference(cloud, view)
    assert torch.equal(image.harmonics, blend(cloud.map(lambda tensor: tensor[6:]), view).harmonics)
    assert not any(gradient[:6].any() for gradient in gradients)


@pytest.mark.parametrize(("stretch", "tolerance"), [(4, 3), (10, 10)])  # Rounding grows as a sliver's aspect squared.
def test_degenerate_and_extreme_triangles(view, stretch, tolerance):
    cloud = random_primitives(view.camera_to_world, kind="triangle")
    corners = cloud.means.view(-1, 3, 3)
    corners[:2] = corners[:2, :1]
    corners[2:4, 2] = corners[2:4, :2].mean(1)
    corners[4:6, 0] *= stretch
    cloud.scales[6:20:2], cloud.scales[7:20:2] = -40, torch.linspace(2, 30, 7)[:, None]
    _, gradients = assert_matches_reference(cloud, view, tolerance=tolerance)
    assert not gradients.means[:4].any()


@pytest.mark.parametrize("model", [CameraType.PERSPECTIVE, CameraType.ORTHOPHOTO])
def test_specks_and_edge_on_discs_show_through_their_guard(model):
    view = make_view(kind=model, focal=16, pose=torch.eye(4)[:3])
    cloud = random_primitives(view.camera_to_world, 20, kind="surfel", spread=0.4)
    cloud.scales[:10], cloud.means[10:, 0], cloud.quats[10:] = -12, 0, torch.tensor([1.0, 0, 1.001, 0])
    cloud.opacities.fill_(-1)
    _, gradients = assert_matches_reference(cloud, view)
    assert gradients.means.any(1).all()


def test_the_pose_gradient_is_that_of_moving_the_camera(cloud, view):
    def gradient(render):
        motion = torch.zeros(6, dtype=torch.float64, requires_grad=True)
        twist = torch.cat([torch.linalg.cross(torch.eye(3).double(), motion[None, :3]), motion[3:, None]], dim=1)
        pose = view.camera_to_world.double() @ torch.matrix_exp(torch.cat([twist, twist[:1] * 0]))
        image = render(View(view.ray_grid, pose.float()))
        noise = torch.Generator().manual_seed(0)
        sum((planes * torch.randn(planes.shape, generator=noise) * sure).sum() for planes in image[:2]).backward()
        return motion.grad

    sure = ~reference.render(cloud, view)[1]
    got, want = gradient(lambda v: blend(cloud, v)), gradient(lambda v: reference.render(cloud, v)[0])
    assert (got - want).abs().max() < 1e-3 * want.abs().max()


@pytest.mark.parametrize("features", [12, 84])  # CUDA takes several passes over the second.
@pytest.mark.parametrize(("model", "focal"), [(CameraType.PERSPECTIVE, 40), (CameraType.ORTHOPHOTO, 16)])
def test_each_ray_has_its_gradient(kind, model, focal, features):
    view = make_view(kind=model, focal=focal)
    cloud = random_primitives(view.camera_to_world, 40, features, kind=kind)
    if kind == "surfel":
        cloud.scales[:10] = -12  # These show through their guard.
    leaves = copy(view.ray_grid)
    leaves.directions = view.ray_grid.directions.double().requires_grad_()
    origins = view.ray_grid.origins
    leaves.origins = (torch.zeros_like(leaves.directions) if origins is None else origins.double()).requires_grad_()
    exact, too_close = reference.render(cloud, View(leaves, view.camera_to_world))

    def loss(image):
        noise = torch.Generator().manual_seed(0)
        return sum((planes * torch.randn(planes.shape, generator=noise) * ~too_close).sum() for planes in image)

    def across(vectors):
        return torch.linalg.cross(view.ray_grid.directions, vectors.float(), dim=0)

    v_rays = RayGradients()
    loss(blend(with_gradients(cloud), view, surface=True, v_rays=v_rays)).backward()
    v_origins, v_directions = v_rays.planes.cpu().split(3)
    want_origins, want_directions = torch.autograd.grad(loss(exact), [leaves.origins, leaves.directions])
    for got, want in ((v_origins, want_origins), (across(v_directions), across(want_directions))):
        assert want.abs().max() > 1 and (got - want).abs().max() < 5e-4 * want.abs().max()


def test_densification_stats_share_out_weight_and_error(cloud, view):
    ones = with_gradients(cloud.changed(features=torch.ones(len(cloud.means), 2)))
    exact, too_close = reference.render(ones, view, BlendOptions("flat"))
    stats = DensificationStats(torch.rand(too_close.shape, generator=torch.Generator().manual_seed(0)) * ~too_close)
    expected = torch.autograd.grad(
        exact.harmonics[0].sum() + (exact.harmonics[1] * stats.pixel_errors).sum(), ones.features
    )[0]
    blend(ones, view, stats=stats, blend_options=BlendOptions("flat")).accumulation.sum().backward()
    assert torch.allclose(stats.weights.cpu(), expected[:, 0], atol=0.02, rtol=0.02)
    assert torch.allclose(stats.errors.cpu(), expected[:, 1], atol=1e-3, rtol=1e-3)


def test_equal_depths_blend_in_index_order():
    view = make_view(pose=torch.eye(4)[:3])
    cloud = random_primitives(view.camera_to_world, count=600, features=4, size=0.03)
    cloud.means[:, 2] = -2.5
    assert_matches_reference(cloud, view)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    width=st.integers(1, 80),
    height=st.integers(1, 40),
    size=st.sampled_from([0.02, 0.1, 0.5]),
    distance=st.sampled_from([0.0, 1.0, 4.0]),
    focal=st.sampled_from([10, 40, 200]),
)
def test_random_scenes(kind, seed, width, height, size, distance, focal):
    view = make_view(width, height, focal=focal, pose=random_pose(seed))
    cloud = random_primitives(view.camera_to_world, 40, 12, seed, size, distance, kind=kind)
    assert_matches_reference(cloud, view, tolerance=3)
