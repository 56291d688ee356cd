"""The kernels that interpolate a photo's rays and bound them, against nerfstudio's rays and torch's cone tree."""

import pytest
import torch
from nerfstudio.cameras.cameras import CameraType

from nht_nerfstudio.render import native
from nht_nerfstudio.render.cameras import interpolate_ray_grid, make_ray_grid, optics_of
from nht_nerfstudio.render.cone_tree import build_cone_tree
from tests import backends
from tests.scenes import DISTORTION, make_camera

pytestmark = pytest.mark.parametrize("backend", [native.simd_levels()[0], *backends.CUDA_NAMES], indirect=True)


@pytest.mark.parametrize(("stride", "top", "left"), [(1, 0, 0), (3, 2, 1), (300, 5, 7)])
@pytest.mark.parametrize(
    ("model", "distortion", "focal"),
    [
        (CameraType.PERSPECTIVE, DISTORTION, 270),
        (CameraType.FISHEYE, (-0.3, 0, 0, 0, 0, 0), 130),
        (CameraType.ORTHOPHOTO, None, 200),
    ],
)
def test_an_interpolated_grid_has_the_rays_and_the_tree(backend, model, distortion, focal, stride, top, left):
    optics = optics_of(make_camera(270, 37, model, distortion, focal))
    got = interpolate_ray_grid(optics, backends.device()).subgrid(stride, top, left).to(torch.device("cpu"))
    exact = make_ray_grid(optics, torch.device("cpu")).subgrid(stride, top, left)
    assert not (got.has_ray & ~exact.has_ray).any() and got.has_ray.sum() >= 0.95 * exact.has_ray.sum()
    assert got.complete == (model is not CameraType.FISHEYE)
    for ours, theirs in zip(got.rays, exact.rays, strict=True):
        assert (ours is None) == (theirs is None)
        assert ours is None or ((ours - theirs) * got.has_ray).abs().quantile(0.95) < 0.05 / focal

    tree, tiles = build_cone_tree(got.rays)
    is_filled = tree.cones[:, 3:4] >= 0
    assert got.tiles == tiles and torch.equal(got.children, tree.children)
    assert torch.equal(got.cones[:, 3:4] >= 0, is_filled)
    torch.testing.assert_close(got.cones * is_filled, tree.cones * is_filled, atol=1e-6, rtol=1e-5)


def test_given_rays_get_their_tree(backend):
    whole = make_ray_grid(optics_of(make_camera(70, 37)), backends.device())
    rays = whole.rays._replace(directions=whole.directions[:, 3:, 5:].flip(2).contiguous())
    got = whole.with_rays(rays)
    tree, tiles = build_cone_tree(rays)
    is_filled = tree.cones[:, 3:4] >= 0
    assert got.tiles == tiles and got.pixel_angle == whole.pixel_angle and torch.equal(got.children, tree.children)
    torch.testing.assert_close(got.cones * is_filled, tree.cones * is_filled, atol=1e-6, rtol=1e-5)
