"""The fused decoder's kernels, emulated and on any real card."""

import math

import pytest
import torch

from nht_nerfstudio.decoder import engines
from nht_nerfstudio.decoder.fused import run_fused, why_not_fused
from nht_nerfstudio.decoder.network import Directions, Network, Probe, run_with_torch
from nht_nerfstudio.run import presets
from nht_nerfstudio.training.recipe import Recipe
from tests import backends

pytestmark = [
    pytest.mark.usefixtures("backend"),
    pytest.mark.parametrize("backend", backends.CUDA_NAMES, indirect=True),
]

SMALL = Network(24, 64, 2)


def preset_shapes():
    """Returns each network that a method trains, with whether it also gives its last hidden layer."""
    recipes = [Recipe(**preset.settings) for by_device in presets._METHODS.values() for preset in by_device]
    return sorted({(recipe.network, recipe.semantic_head) for recipe in recipes})


def arguments(network, pixels):
    generator = torch.Generator().manual_seed(0)
    weights = network.initial_weights(generator)
    inputs, vectors = (torch.randn(rows, pixels, generator=generator) for rows in (network.channels, 3))
    return weights, inputs, Directions(vectors, torch.randn(3, 4, generator=generator) / 2)


def results(run, network, weights, inputs, directions, v_colours):
    """Returns the colours and both gradients, on the CPU."""
    device = backends.device()
    leaves = [tensor.to(device, copy=True).requires_grad_() for tensor in (weights, inputs)]
    colours = run(network, *leaves, Directions(*(tensor.to(device) for tensor in directions))).colours
    return [tensor.detach().cpu() for tensor in (colours, *torch.autograd.grad(colours, leaves, v_colours.to(device)))]


@pytest.mark.parametrize(
    ("network", "hidden"),
    [*preset_shapes(), (Network(7, 128, 1, 16, False), True), (Network(64, 64, 3, 1, False), False)],
    ids=str,
)
def test_every_preset_matches_float64_at_the_gradients_of_training(network, hidden):
    assert why_not_fused(network) is None
    errors = engines.check_network(run_fused, network, backends.device(), hidden)
    assert errors.values < 5e-3 and errors.gradients < 0.06


@pytest.mark.parametrize("pixels", [1, 63, 129, 300])
@pytest.mark.parametrize("size", [1e-12, 1e6])
def test_any_number_of_pixels_and_any_size_of_gradient(pixels, size):
    v_colours = torch.randn(3, pixels, generator=torch.Generator().manual_seed(1)) * size
    given = SMALL, *arguments(SMALL, pixels), v_colours
    for got, want in zip(results(run_fused, *given), results(run_with_torch, *given), strict=True):
        assert (got - want).norm() < 0.05 * want.norm()
        assert (got - want).abs().median() < 1e-3 * want.abs().max()


def test_a_faint_pixel_keeps_its_gradient_beside_a_strong_one():
    v_colours = torch.full((3, 64), 1e-4).index_fill(1, torch.tensor(0), 1)
    given = SMALL, *arguments(SMALL, 64), v_colours
    got, want = (results(run, *given)[2][:, 1:] for run in (run_fused, run_with_torch))
    assert ((got - want) / want).abs().median() < 0.01


def test_no_gradient_gives_none_and_a_fault_is_not_hidden():
    weights, inputs, directions = arguments(SMALL, 70)
    _, v_weights, v_inputs = results(run_fused, SMALL, weights, inputs, directions, torch.zeros(3, 70))
    assert not v_weights.any() and not v_inputs.any()
    inputs[5, 66] = math.nan
    colours, v_weights, _ = results(run_fused, SMALL, weights, inputs, directions, torch.ones(3, 70))
    assert colours.isnan().any(0).nonzero().tolist() == [[66]] and v_weights.isnan().any()


def test_a_probe():
    network = SMALL._replace(sees_view=False)
    weights, inputs, _ = arguments(network, 50)
    matrix = torch.randn(9, 65, generator=torch.Generator().manual_seed(1))
    on_device = [tensor.to(backends.device()) for tensor in (weights, inputs, matrix)]
    got = run_fused(network, *on_device[:2], None, probe=Probe(on_device[2], 4))
    want = run_with_torch(network, weights, inputs, None, probe=Probe(matrix, 4))
    assert got.hidden is None
    torch.testing.assert_close(got.probed.cpu(), want.probed, rtol=0.01, atol=0.01)


def test_a_shape_that_the_kernels_do_not_serve_is_refused():
    network = Network(24, 32, 2)
    with pytest.raises(ValueError, match="width must be 64 or 128"):
        results(run_fused, network, *arguments(network, 1), torch.ones(3, 1))
