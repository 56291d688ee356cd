"""The fused update, on every back end."""

import math

import pytest
import torch
from gsplat.cuda._torch_impl import _quat_scale_to_covar_preci

from nht_nerfstudio.primitives import KINDS
from nht_nerfstudio.training.optimiser import PrimitiveAdam, Update
from tests.backends import device, placed
from tests.scenes import random_pose, random_primitives, with_gradients

pytestmark = pytest.mark.usefixtures("backend")
RATES = {"means": 0.01, "quats": 0.02, "scales": 0.03, "opacities": 0.04, "features": 0.05}


def cloud(seed=0, count=300, **options):
    return random_primitives(random_pose(), count, 39, seed, **options)


def step(adam, gradients, update, seen=None, fault=False):
    seen = None if seen is None else seen.to(device())
    gradients = [None if gradient is None else gradient.to(device()) for gradient in gradients]
    return adam.step(gradients, update, seen, torch.tensor(fault, device=device())).item()


def changed_rows(adam, before):
    pairs = zip(adam.primitives, before, strict=True)
    return torch.stack([(new.cpu() != old).unsqueeze(-1).flatten(1).any(1) for new, old in pairs]).any(0)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_torchs_adam_with_the_regularisers(kind):
    adam = PrimitiveAdam(placed(cloud(kind=kind)))
    expected = with_gradients(cloud(kind=kind))
    groups = [{"params": [tensor], "lr": RATES[name]} for name, tensor in expected.by_name().items()]
    stock = torch.optim.Adam(groups, eps=1e-15)
    for number in range(4):
        gradients = cloud(number + 1, kind=kind)
        assert not step(adam, gradients, Update(number, RATES, opacity_weight=900, scale_weight=4000))
        stock.zero_grad()
        loss = sum((tensor * gradient).sum() for tensor, gradient in zip(expected, gradients, strict=True))
        (loss + 900 * expected.opacities.sigmoid().mean() + 4000 * expected.scales.exp().mean()).backward()
        stock.step()
    torch.testing.assert_close(tuple(adam.primitives), tuple(expected), atol=2e-5, rtol=0, check_device=False)


def test_unseen_primitives_and_frozen_geometry_stay():
    adam = PrimitiveAdam(placed(cloud()))
    seen = (torch.arange(300) % 3 == 0).float()
    step(adam, cloud(1), Update(0, RATES), seen)
    assert torch.equal(changed_rows(adam, cloud()), seen > 0)

    adam = PrimitiveAdam(placed(cloud()))
    step(adam, [None] * 4 + [cloud(1).features], Update(0, RATES, leading_features=3, leading_rate=0.5))
    assert all(torch.equal(new.cpu(), old) for new, old in zip(list(adam.primitives)[:4], cloud(), strict=False))
    moved = (adam.primitives.features.cpu() - cloud().features).abs()
    assert torch.allclose(moved, torch.tensor([0.5] * 3 + [0.05] * 36), atol=1e-5)


@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("in_loss", [False, True])
def test_a_fault_skips_the_step_and_retires_its_cause(poison, in_loss):
    start = cloud()
    gradients = cloud(1)
    culprit = start if in_loss else gradients
    culprit.features[7, 38], culprit.means[200, 0] = poison, poison
    if in_loss:
        gradients.quats.fill_(math.nan)
    adam = PrimitiveAdam(placed(start))
    assert step(adam, gradients, Update(0, RATES), fault=in_loss) == 1
    assert changed_rows(adam, cloud()).nonzero().flatten().tolist() == [7, 200]
    assert all(tensor.isfinite().all() for tensor in (*adam.primitives, *adam.first, *adam.second))
    assert adam.primitives.opacities[[7, 200]].sigmoid().max() < 1e-6


@pytest.mark.parametrize("poison", [math.nan, 1e30])
def test_a_fault_in_a_feature_alone_retires_its_primitive(poison):
    gradients = cloud(1)
    gradients.features[7, 38] = poison
    adam = PrimitiveAdam(placed(cloud()))
    step(adam, gradients, Update(0, RATES))
    assert all(tensor.isfinite().all() for tensor in (*adam.primitives, *adam.first, *adam.second))
    assert (adam.primitives.opacities.sigmoid() < 1e-6).nonzero().flatten().tolist() == [7]


def test_noise_injection_follows_the_covariance_and_spares_the_opaque():
    one = random_primitives(random_pose(), 1, 4, size=1)
    many = one.map(lambda tensor: tensor.repeat_interleave(11_000, 0))
    many.opacities[:10_000] = torch.tensor(0.005).logit()
    many.opacities[10_000:] = 0
    adam = PrimitiveAdam(placed(many))
    step(adam, list(map(torch.zeros_like, many)), Update(0, RATES, noise=2.0))  # The faint ones' gate is half open.
    (covariance,), _ = _quat_scale_to_covar_preci(one.quats, one.scales.exp())
    means = adam.primitives.means.cpu()
    expected = covariance @ covariance
    assert (means[:10_000].T.cov() - expected).norm() < 0.04 * expected.norm()
    assert torch.equal(means[10_000:], one.means.expand(1000, 3))


@pytest.mark.parametrize("kind", KINDS)
def test_the_decays_flatten_the_textures_and_shorten_the_needles_that_a_step_sees(kind):
    start = random_primitives(random_pose(), 300, 36, kind=kind)
    adam = PrimitiveAdam(placed(start))
    seen = (torch.arange(300) % 3).float()
    update = Update(0, dict.fromkeys(RATES, 0.0), variation_decay=0.25, needle_decay=0.5)
    adam.step(list(placed(start)), update, seen.to(adam.first.means), adam.first.means.new_zeros(()))
    latents = start.features.unflatten(1, (start.kind.vertices, -1))
    features = latents.lerp(latents.mean(1, keepdim=True), 0.25).flatten(1)
    scales = start.scales
    if start.kind.scales_are_lengths:
        scales = scales.minimum(scales.topk(2).values.mean(1, keepdim=True))
    torch.testing.assert_close(adam.primitives.features.cpu(), features.where(seen[:, None] > 0, start.features))
    torch.testing.assert_close(adam.primitives.scales.cpu(), scales.where(seen[:, None] > 0, start.scales))


@pytest.mark.parametrize("kind", KINDS)
def test_rates_by_radius_and_for_the_variation(kind):
    start, gradients = (random_primitives(random_pose(), 300, 36, seed, kind=kind) for seed in (0, 1))
    adam = PrimitiveAdam(placed(start))
    step(adam, gradients, Update(0, RATES, extra_variation_rate=0.2, means_rate_per_radius=0.5, betas=(0.5, 0.9)))
    rates = RATES["means"] + 0.5 * start.kind.radii(start)[:, None]
    torch.testing.assert_close(adam.primitives.means.cpu(), start.means - rates * gradients.means.sign())
    steps = gradients.features.sign().unflatten(1, (start.kind.vertices, -1))
    expected = RATES["features"] * steps + 0.2 * (steps - steps.mean(1, keepdim=True))
    torch.testing.assert_close(adam.primitives.features.cpu(), start.features - expected.flatten(1))
    torch.testing.assert_close(adam.first.opacities.cpu(), 0.5 * gradients.opacities)
