"""Adam for the parameters that belong to no primitive: the decoder, the semantic head, exposures and poses."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from nht_nerfstudio.decoder.network import Network
from nht_nerfstudio.render.kernel_args import ParameterGroup
from nht_nerfstudio.render.native import cpu_engine, runs_cuda_kernels
from nht_nerfstudio.render.step_args import NetworkUpdateArgs
from nht_nerfstudio.training.muon import RATE_GAIN, muon_step
from nht_nerfstudio.training.optimiser import BETAS, adam_at

_EPSILON = 1e-8

# The fused step is the faster one, and the only one that can skip without waiting for a GPU.
_FUSES_ON_CPU = torch.__version__ >= "2.4"


class _Moments(NamedTuple):
    """The fields have the names that torch's Adam gives its state, and checkpoints store them under those."""

    exp_avg: Tensor
    exp_avg_sq: Tensor
    step: Tensor


class GlobalAdam:
    """Changes the leaves that it is given in place.

    `muon` names the leaves that are a network's weights, and whose hidden layers take Muon's step instead.
    """

    def __init__(self, parameters: dict[str, Tensor], muon: dict[str, Network] | None = None) -> None:
        self._parameters = parameters
        self._moments = {
            name: _Moments(torch.zeros_like(leaf), torch.zeros_like(leaf), leaf.new_zeros(()))
            for name, leaf in parameters.items()
        }
        self._networks = {
            name: _NetworkOptimiser(network, parameters[name], self._moments[name])
            for name, network in (muon or {}).items()
        }

    def take_gradients(self) -> dict[str, Tensor]:
        """Returns the gradients and clears them. A leaf that the loss missed gets zeros, so all ranks have the same."""
        gradients = {}
        for name, leaf in self._parameters.items():
            gradients[name] = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
            leaf.grad = None
        return gradients

    def step(self, gradients: dict[str, Tensor], rates: dict[str, float], skip: Tensor) -> None:
        """Steps the parameters that have a learning rate. If `skip` is 1, nothing changes."""
        for name, leaf in self._parameters.items():
            if name not in rates or leaf.numel() == 0:
                continue
            if name in self._networks:
                self._networks[name].step(gradients[name], rates[name], skip)
            else:
                _adam_step(leaf.detach(), gradients[name], self._moments[name], rates[name], skip)

    def state(self) -> dict[str, Tensor]:
        """Returns the parameters and their moments. The tensors share memory with the optimiser."""
        state = {name: leaf.detach() for name, leaf in self._parameters.items()}
        for name, moments in self._moments.items():
            state |= {f"{name}.{key}": tensor for key, tensor in moments._asdict().items()}
        return state


class _NetworkOptimiser:
    """Steps the hidden layers by Muon, whose momentum is kept in `exp_avg`, and the last layer by Adam."""

    def __init__(self, network: Network, weights: Tensor, moments: _Moments) -> None:
        self._network = network
        *self._hidden, self._last = network.matrices(weights.detach())
        *self._momenta, last_exp_avg = network.matrices(moments.exp_avg)
        *_, last_exp_avg_sq = network.matrices(moments.exp_avg_sq)
        self._last_moments = _Moments(last_exp_avg, last_exp_avg_sq, moments.step)
        self._rows = [flat.view(-1, network.width) for flat in (weights.detach(), moments.exp_avg, moments.exp_avg_sq)]

    def step(self, gradient: Tensor, rate: float, skip: Tensor) -> None:
        if runs_cuda_kernels(gradient):
            self._step_with_torch(gradient, rate, skip)
        elif not skip:
            self._step_natively(gradient, rate)

    def _step_natively(self, gradient: Tensor, rate: float) -> None:
        network = self._network
        values, exp_avg, exp_avg_sq = self._rows
        steps_taken = int(self._last_moments.step)
        self._last_moments.step.fill_(steps_taken + 1)
        args = NetworkUpdateArgs(
            width=network.width,
            layers=network.layers,
            outputs=network.outputs,
            inputs=network.padded_inputs,
            weights=ParameterGroup(values, gradient.view_as(values), exp_avg, exp_avg_sq, rate),
            muon_rate=RATE_GAIN * rate,
            adam=adam_at(steps_taken, *BETAS, _EPSILON),
        )
        cpu_engine().update_network(args)

    def _step_with_torch(self, gradient: Tensor, rate: float, skip: Tensor) -> None:
        *hidden_gradients, last_gradient = self._network.matrices(gradient)
        muon_step(self._hidden, hidden_gradients, self._momenta, rate, skip)
        _adam_step(self._last, last_gradient, self._last_moments, rate, skip)


def _adam_step(values: Tensor, gradient: Tensor, moments: _Moments, rate: float, skip: Tensor) -> None:
    fused = values.is_cuda or _FUSES_ON_CPU
    if not fused and skip:
        return
    adam(
        [values],
        [gradient],
        [moments.exp_avg],
        [moments.exp_avg_sq],
        [],
        [moments.step],
        lr=rate,
        beta1=BETAS[0],
        beta2=BETAS[1],
        eps=_EPSILON,
        weight_decay=0.0,
        amsgrad=False,
        maximize=False,
        fused=fused,
        found_inf=skip if fused else None,
    )
