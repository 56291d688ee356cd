"""Adam for the few parameters that belong to no primitive."""

import torch
from torch import Tensor
from torch.optim.adam import adam

_SETTINGS = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.0, "amsgrad": False, "maximize": False}


class SharedAdam:
    """Changes the leaves that it is given in place."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        self.values = values
        self._moments = {
            name: {
                "exp_avg": torch.zeros_like(value),
                "exp_avg_sq": torch.zeros_like(value),
                "step": value.new_zeros(()),
            }
            for name, value in values.items()
        }

    def take_gradients(self) -> dict[str, Tensor]:
        """Zeros for a leaf that the loss did not reach, so that every rank has the same ones."""
        gradients = {}
        for name, value in self.values.items():
            gradients[name], value.grad = torch.zeros_like(value) if value.grad is None else value.grad, None
        return gradients

    @torch.no_grad()
    def step(self, gradients: dict[str, Tensor], rates: dict[str, float], skip: Tensor) -> None:
        """Steps those that have a rate. If `skip` is 1, nothing changes."""
        for name, value in self.values.items():
            if name in rates and value.numel():
                first, second, step = ([tensor] for tensor in self._moments[name].values())
                options = {"lr": rates[name], "fused": True, "found_inf": skip, **_SETTINGS}
                adam([value], [gradients[name]], first, second, [], step, **options)  # type: ignore[arg-type]

    def state(self) -> dict[str, Tensor]:
        state = {name: value.detach() for name, value in self.values.items()}
        for name, moments in self._moments.items():
            state |= {f"{name}.{key}": tensor for key, tensor in moments.items()}
        return state
