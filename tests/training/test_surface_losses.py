import math

import pytest
import torch

from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.training.extensions.surfaces import distortion, normal_error
from tests.scenes import make_view

TILT = 0.4


def walls(depths, opacities):
    count, quat = len(depths), [math.cos(TILT / 2), math.sin(TILT / 2), 0, 0]
    means = torch.tensor([[0, 0, -depth] for depth in depths])
    rest = torch.tensor([quat] * count), torch.full((count, 2), 9.0), torch.tensor(opacities).logit()
    view = make_view(pose=torch.eye(4)[:3])
    _, accumulation, surface = rasterize(
        Primitives(KINDS["surfel"], means, *rest, torch.zeros(count, 3)), view, surface=True
    )
    return Surface.of(surface), accumulation, view.ray_grid


def test_normals_of_a_wall_agree_with_its_depth_until_they_are_turned():
    surface, accumulation, ray_grid = walls([2.0], [0.8])
    assert normal_error(surface, accumulation, ray_grid).abs().max() < 1e-4
    surface.normal[:] = torch.tensor([0, 0, 0.8])[:, None, None]
    errors = normal_error(surface, accumulation, ray_grid)[1:-1, 1:-1]
    assert torch.allclose(errors, torch.tensor(0.8 * (1 - math.cos(TILT))), atol=1e-4)


def test_distortion_is_the_weighted_squared_gap():
    assert distortion(*walls([2.0], [0.8])[:2]).abs().max() < 1e-6
    expected = 0.5 * 0.25 * (1 / ((0.5 * 2 + 0.25 * 3) / 0.75)) ** 2
    assert distortion(*walls([2.0, 3.0], [0.5, 0.5])[:2]).mean() == pytest.approx(expected, rel=1e-3)


def test_gradients_are_finite_where_the_picture_is_empty():
    surface, accumulation, ray_grid = walls([2.0], [0.8])
    leaves = [planes.clone() for planes in (*surface, accumulation)]
    for leaf in leaves:
        leaf[..., 10:] = 0
        leaf.requires_grad_()
    *surface, accumulation = leaves
    loss = normal_error(Surface(*surface), accumulation, ray_grid) + distortion(Surface(*surface), accumulation)
    gradients = torch.autograd.grad(loss.mean(), leaves)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)
