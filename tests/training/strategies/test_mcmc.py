import math

import pytest
import torch

from nht_nerfstudio.training.strategies import mcmc
from tests.scenes import random_pose, random_primitives
from tests.training.strategies.rounds import densified


@pytest.mark.parametrize(("opacity", "copies"), [(0.5, 1), (0.3, 2), (0.95, 5), (0.99, 51)])
def test_copies_look_like_their_source(opacity, copies):
    thinned, shrink = mcmc.compute_relocation(torch.tensor([opacity], dtype=torch.float64), torch.tensor([copies]))
    x = torch.linspace(-10, 10, 2001, dtype=torch.float64)
    one, many = opacity * torch.exp(-x * x / 2), 1 - (1 - thinned * torch.exp(-((x / shrink) ** 2) / 2)) ** copies
    assert torch.allclose(many.max(), one.max()) and torch.allclose(many.sum(), one.sum())


def test_the_dead_and_the_new_land_on_the_living():
    before = random_primitives(random_pose(), 100)
    before.opacities.clamp_(min=-3)[:30] = -9
    before.means[30, 0] = math.nan
    after, fresh = densified(mcmc.MCMCStrategy, before, 120)
    sources = torch.cdist(after.means, before.means[31:]).argmin(1) + 31
    assert torch.equal(after.means, before.means[sources]) and torch.equal(after.features, before.features[sources])
    assert torch.equal(sources[31:100], torch.arange(31, 100))
    assert after.opacities.sigmoid().min() >= mcmc.MIN_OPACITY - 1e-6
    assert fresh[100:].all() and fresh[sources[:31]].all() and not fresh.all()


def test_sources_are_drawn_by_opacity():
    pair = random_primitives(random_pose(), 2).changed(opacities=torch.tensor([0.2, 0.8]).logit())
    grown = densified(mcmc.MCMCStrategy, pair, 5000)[0]
    assert (grown.means == pair.means[0]).all(1).float().mean().item() == pytest.approx(0.2, abs=0.02)


def test_a_dead_scene_comes_back():
    dead = random_primitives(random_pose(), 10).changed(opacities=torch.full((10,), -20.0))
    assert densified(mcmc.MCMCStrategy, dead, 10)[0].opacities.sigmoid().min() > 0.1
