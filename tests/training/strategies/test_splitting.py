import math

import pytest
import torch

from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.training.strategies.error import ErrorStrategy
from tests.scenes import make_view, random_pose, random_primitives
from tests.training.strategies.rounds import densified


def refine(cloud, count, chances=1, weights=1, size=100.0, seen_all=True):
    return densified(ErrorStrategy, cloud, count, seen_all, weights=weights, errors=chances, screen_sizes=size)


@pytest.mark.parametrize("kind", KINDS)
def test_a_split_keeps_the_texture(kind):
    view = make_view(60, 60)
    parent = random_primitives(view.camera_to_world, 1, seed=1, size=0.3, spread=0.1, kind=kind)
    parent.opacities.fill_(1)
    if kind == "gaussian":
        parent.scales[0] = torch.tensor([-0.8, -1.4, -9])  # Only a flat one is hit at the same points afterwards.
    children = refine(parent, 4)[0]
    assert len(children.means) == (4 if kind == "triangle" else 2)
    before, after = (rasterize(cloud, view, BlendOptions("identity")) for cloud in (parent, children))
    both = (before.accumulation > 0.1) & (after.accumulation > 0.1)
    latents = [(image.harmonics / image.accumulation)[:, both] for image in (before, after)]
    assert both.sum() > 50 and latents[0].std(1).min() > 0.05
    assert (latents[0] - latents[1]).abs().quantile(0.95) < 0.01
    assert after.accumulation.sum().item() == pytest.approx(before.accumulation.sum().item(), rel=0.15)


def test_a_small_triangle_is_cloned_within_its_plane():
    parent = random_primitives(random_pose(), 1, kind="triangle")
    pair = refine(parent, 4, size=5.0)[0]
    a, b, c = parent.means.view(3, 3)
    shift = pair.centres[1] - pair.centres[0]
    assert shift.norm() > 0.01 and abs(torch.linalg.cross(b - a, c - a) @ shift) < 1e-6
    assert 1 - (1 - pair.opacities.sigmoid()).prod() == pytest.approx(parent.opacities.sigmoid().item())


@pytest.mark.parametrize("seen_all", [False, True])
def test_the_dead_give_way_to_the_halves_of_those_in_error(seen_all):
    cloud, weights, chances = random_primitives(random_pose(), 100), torch.ones(100), torch.zeros(100)
    cloud.opacities.fill_(0)[:3], cloud.means[3, 0], weights[4:6], chances[60:] = -9, math.nan, 0, 1
    after, fresh = refine(cloud, 110, chances, weights, seen_all=seen_all)
    dead = 6 if seen_all else 4
    assert len(after.means) == 110 and all(tensor.isfinite().all() for tensor in after)
    assert fresh[:dead].all() and not fresh[dead:60].any() and fresh[60:100].sum() == dead + 10
    assert torch.equal(after.means[~fresh], cloud.means[~fresh[:100]])


def test_a_dead_scene_comes_back():
    dead = random_primitives(random_pose(), 10).changed(opacities=torch.full((10,), -20.0))
    assert refine(dead, 10)[0].opacities.sigmoid().min() > 0.1
