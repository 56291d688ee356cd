import pytest
import torch

from nht_nerfstudio.decoder.network import Network
from nht_nerfstudio.render import native
from nht_nerfstudio.training import global_adam
from nht_nerfstudio.training.global_adam import GlobalAdam
from nht_nerfstudio.training.muon import orthogonalised

NETWORK = Network(channels=24, width=32, layers=2)
GO = torch.zeros(())


def weights(seed):
    return NETWORK.initial_weights(torch.Generator().manual_seed(seed))


def test_singular_values_come_near_one_and_the_vectors_stay():
    generator = torch.Generator().manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(2, 16, 24, generator=generator), full_matrices=False)
    matrices = left * (1e-7 * torch.logspace(0, -2, 16)) @ right
    in_their_basis = left.mT @ orthogonalised(matrices) @ right.mT
    values = in_their_basis.diagonal(dim1=1, dim2=2)
    assert 0.6 < values.min() < values.max() < 1.25
    assert (in_their_basis - values.diag_embed()).abs().max() < 1e-3
    assert not orthogonalised(torch.zeros(1, 4, 4)).any()


@pytest.fixture(params=[*native.simd_levels(), "torch"])
def engine(request, monkeypatch):
    """A card takes the step in torch."""
    if request.param == "torch":
        monkeypatch.setattr(global_adam, "runs_cuda_kernels", lambda _: True)
    with native.use_level(native.simd_levels()[0] if request.param == "torch" else request.param):
        yield


def test_the_native_steps_follow_torchs(monkeypatch):
    def state_after_three_steps():
        optimiser = GlobalAdam({"decoder": weights(0)}, {"decoder": NETWORK})
        for seed in (1, 2, 3):
            optimiser.step({"decoder": weights(seed)}, {"decoder": 0.01}, GO)
        return optimiser.state()

    ours = state_after_three_steps()
    monkeypatch.setattr(global_adam, "runs_cuda_kernels", lambda _: True)
    for name, expected in state_after_three_steps().items():
        assert torch.allclose(ours[name], expected, atol=1e-5), name


@pytest.mark.usefixtures("engine")
def test_hidden_layers_take_orthogonal_steps_downhill_and_the_last_takes_adams():
    leaf = weights(0)
    GlobalAdam({"decoder": leaf}, {"decoder": NETWORK}).step({"decoder": weights(1)}, {"decoder": 0.01}, GO)
    *hidden, last = NETWORK.matrices(weights(0) - leaf)
    *hidden_gradients, last_gradient = NETWORK.matrices(weights(1))
    for step, gradient in zip(hidden, hidden_gradients, strict=True):
        assert torch.allclose(step, 0.05 * orthogonalised(gradient[None])[0], atol=1e-5)
    assert torch.allclose(last, 0.01 * last_gradient.sign(), atol=1e-4)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("fused", {False, global_adam._FUSES_ON_CPU})
def test_a_skipped_step_changes_nothing_whatever_its_gradient(fused, monkeypatch):
    monkeypatch.setattr(global_adam, "_FUSES_ON_CPU", fused)
    optimiser = GlobalAdam({"decoder": weights(0)}, {"decoder": NETWORK})
    optimiser.step({"decoder": weights(1)}, {"decoder": 0.01}, GO)
    before = {name: tensor.clone() for name, tensor in optimiser.state().items()}
    assert not torch.equal(before["decoder"], weights(0))
    optimiser.step({"decoder": weights(1) * torch.nan}, {"decoder": 0.01}, torch.ones(()))
    assert all(torch.equal(tensor, before[name]) for name, tensor in optimiser.state().items())
