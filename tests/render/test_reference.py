"""Checks the reference itself: by finite differences, by hand, and against gsplat's torch code."""

import math

import pytest
import torch
from gsplat.cuda._torch_impl import _quat_scale_to_covar_preci, _spherical_harmonics

from nht_nerfstudio.primitives import KINDS, Primitives, gaussian
from nht_nerfstudio.render import reference
from nht_nerfstudio.render.blend import ENCODINGS, BlendOptions
from nht_nerfstudio.render.ray_grid import RayGrid, View
from tests.scenes import DISTORTION, make_view, random_primitives, with_gradients

STRAIGHT_AHEAD = View(RayGrid(torch.tensor([0.0, 0.0, -1.0]).view(3, 1, 1)), torch.eye(4)[:3])


def spheres(means, opacities, features):
    count = len(means)
    return Primitives(
        KINDS["gaussian"],
        torch.tensor(means),
        torch.tensor([[1.0, 0, 0, 0]] * count),
        torch.zeros(count, 3),
        torch.tensor(opacities, dtype=torch.float64).logit(),
        torch.tensor(features),
    )


@pytest.mark.parametrize(
    ("kind", "encoding"), [*((kind, "sincos") for kind in KINDS), *(("gaussian", other) for other in ENCODINGS[1:])]
)
def test_gradients_equal_finite_differences(kind, encoding):
    view = make_view(5, 4, distortion=DISTORTION)
    features = 48 if encoding == "sh" else KINDS[kind].vertices
    cloud = random_primitives(view.camera_to_world, 5, features, size=0.5, spread=0.4, kind=kind)
    cloud = with_gradients(cloud, torch.float64)
    image, too_close = reference.render(cloud, view, BlendOptions(encoding))
    assert image.accumulation[~too_close].mean() > 0.1

    def blended(*tensors):
        return tuple(
            planes * ~too_close
            for planes in reference.render(Primitives(KINDS[kind], *tensors), view, BlendOptions(encoding))[0]
        )

    assert torch.autograd.gradcheck(blended, tuple(cloud), atol=1e-7, rtol=1e-5)


def test_barycentric_weights_are_the_authors():
    points = torch.tensor([[0, 0, 0], [0, 0, -3], [0.3, -0.7, 1.1]])
    expected = torch.tensor([[0.25] * 4, [0.5, 0.5, 0.5, -0.5], [0.302066, 0.179592, -0.006658, 0.525]])
    torch.testing.assert_close(gaussian.barycentric(points), expected)
    torch.testing.assert_close(gaussian.barycentric(torch.tensor(gaussian.TETRAHEDRON)), torch.eye(4))


def test_two_spheres_by_hand():
    # The far one is listed first. The near one is met one standard deviation off its centre, at (-1, 0, 0).
    cloud = spheres([[0.0, 0, -5], [1.0, 0, -2]], [0.5, 0.8], [[1.0, 1, 1, 1], [2.0, 0, 0, 0]])
    image, _ = reference.render(cloud, STRAIGHT_AHEAD)
    near = 0.8 * math.exp(-0.5)
    far = (1 - near) * 0.5
    latent = 2 * (1 / 4 - math.sqrt(6) / 12)
    expected = [near * math.sin(latent) + far * math.sin(1), near * math.cos(latent) + far * math.cos(1)]
    assert image.harmonics.flatten().tolist() == pytest.approx(expected)
    assert image.accumulation.item() == pytest.approx(near + far)
    assert image.surface.flatten().tolist() == pytest.approx(
        [2 * near + 5 * far, 0, 0, near + far, 4 * near + 25 * far]
    )


@pytest.mark.parametrize(
    ("depths", "opacities", "accumulation"),
    [
        ([-0.1], [0.9], 0),  # The hit is behind the origin.
        ([1], [0.0039], 0),  # Under 1/255.
        ([1], [0.9999], 0.99),
        ([1, 2, 3, 4], [0.98, 0.98, 0.9, 0.1], 1 - 0.02**2),  # The third would leave under 1e-4, and ends the ray.
    ],
)
def test_thresholds(depths, opacities, accumulation):
    cloud = spheres([[0.0, 0.0, -depth] for depth in depths], opacities, [[0.0] * 4] * len(depths))
    assert reference.render(cloud, STRAIGHT_AHEAD)[0].accumulation.item() == pytest.approx(accumulation)


def test_a_light_hit_neither_shows_nor_hides():
    cloud = spheres([[0.0, 0.0, -depth] for depth in (1, 2, 3)], [0.9, 0.3, 0.8], [[0.0] * 4] * 3)
    image, _ = reference.render(cloud, STRAIGHT_AHEAD, BlendOptions(min_weight=0.05))
    assert image.accumulation.item() == pytest.approx(0.9 + 0.1 * 0.8)


def test_features_are_vertex_major_and_channels_interleaved():
    cloud = spheres([[0.0, 0, -2]], [0.5], [[0.3, 0.9] * 4])
    expected = [0.5 * wave(latent) for latent in (0.3, 0.9) for wave in (math.sin, math.cos)]
    assert reference.render(cloud, STRAIGHT_AHEAD)[0].harmonics.flatten().tolist() == pytest.approx(expected)


def test_alpha_is_the_peak_of_gsplats_gaussian_along_the_ray():
    cloud = random_primitives(torch.eye(4)[:3], count=1, size=0.4, spread=0.2, seed=3)
    _, precision = _quat_scale_to_covar_preci(cloud.quats, cloud.scales.exp(), compute_covar=False)
    offsets = torch.linspace(0, 5, 50_001)[:, None] * torch.tensor([0.0, 0, -1]) - cloud.means
    peak = cloud.opacities.sigmoid() * torch.exp(-((offsets @ precision[0]) * offsets).sum(1) / 2).max()
    assert 0.05 < peak < 0.95
    assert reference.render(cloud, STRAIGHT_AHEAD)[0].accumulation.item() == pytest.approx(peak.item(), rel=1e-4)


def test_spherical_harmonics_are_gsplats():
    coefficients, offsets = torch.randn(50, 51, generator=torch.Generator().manual_seed(0)).split([48, 3], dim=1)
    expected = (_spherical_harmonics(3, offsets, coefficients.view(-1, 16, 3)) + 0.5).clamp(min=0)
    torch.testing.assert_close(reference.spherical_colours(coefficients, offsets), expected)


def test_a_tilted_disc_by_hand():
    # Turned 60 degrees about y, so the ray meets it 1 from its centre: half a standard deviation.
    quat, scales = torch.tensor([[math.sqrt(3) / 2, 0, 0.5, 0]]), torch.tensor([[2.0, 9]]).log()
    disc = Primitives(
        KINDS["surfel"], torch.tensor([[-0.5, 0, -3]]), quat, scales, torch.zeros(1), torch.tensor([[1.0, 0, 0]])
    )
    image, _ = reference.render(disc, STRAIGHT_AHEAD, BlendOptions("identity"))
    alpha, weight = 0.5 * math.exp(-1 / 8), 1 / 3 + math.sqrt(3) / 12
    assert image.harmonics.item() == pytest.approx(alpha * weight)
    assert (image.surface[:4, 0, 0] / alpha).tolist() == pytest.approx([3 + math.sqrt(3) / 2, math.sqrt(3) / 2, 0, 0.5])


def test_a_triangle_by_hand():
    # The 3-4-5 triangle has an in-radius of 1. The ray passes 0.5 from one leg and 0.8 from the other.
    corners = torch.tensor([[0.0, 0, -2], [4, 0, -2], [0, 3, -2]]) - torch.tensor([0.8, 0.5, 0])
    sharpness, features = torch.tensor([[1.99]]).log(), torch.tensor([[0.0, 1, 3]])
    triangle = Primitives(KINDS["triangle"], corners.view(1, 9), torch.zeros(1, 0), sharpness, torch.zeros(1), features)
    image, _ = reference.render(triangle, STRAIGHT_AHEAD, BlendOptions("identity"))
    assert image.accumulation.item() == pytest.approx(0.5 * 0.5**2)
    assert image.harmonics.item() == pytest.approx(0.125 * (0.8 / 4 + 0.5))
