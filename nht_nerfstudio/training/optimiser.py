"""The primitives' optimiser. One native pass, csrc/core/update.h, does three things:

- it adds the gradients of the two regularisers of NHT (https://arxiv.org/abs/2604.01204), equation 4;
- it takes a step of Adam;
- it does the noise injection of 3DGS-MCMC (https://arxiv.org/abs/2404.09591), equation 8.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.primitives import TENSOR_NAMES, Primitives
from nht_nerfstudio.render.kernel_args import Adam, ParameterGroup, UpdateArgs
from nht_nerfstudio.render.native import engine_for, plain

BETAS = 0.9, 0.999
EPSILON = 1e-15


class Update(NamedTuple):
    """The numbers of one step."""

    step: int
    rates: dict[str, float]
    """The learning rates, by field of `Primitives`."""
    opacity_weight: float = 0.0
    """The weight of the mean opacity in the loss."""
    scale_weight: float = 0.0
    """The weight of the mean scale in the loss."""
    needle_decay: float = 0.0
    """A step takes away this share of the gap between a primitive's two largest log scales."""
    noise: float = 0.0
    """A mean moves by this, times its covariance, times normal noise, times a gate that opens as it fades."""
    seed: int = 0
    leading_features: int = 0
    """This many of the features' first columns learn at `leading_rate`."""
    leading_rate: float = 0.0
    extra_variation_rate: float = 0.0
    """A latent's variation over the vertices learns at the features' rate plus this."""
    variation_decay: float = 0.0
    """A step takes away this share of that variation."""
    means_rate_per_radius: float = 0.0
    """Times a primitive's radius, this is added to the rate of its means."""
    betas: tuple[float, float] = BETAS


class PrimitiveAdam:
    """Owns the primitives, and changes them in place."""

    def __init__(self, primitives: Primitives) -> None:
        self.primitives = primitives.map(lambda tensor: plain(tensor).clone())
        self.first = self.primitives.map(torch.zeros_like)
        """Adam's first moments."""
        self.second = self.primitives.map(torch.zeros_like)
        """Adam's second moments."""

    def step(
        self,
        gradients: Sequence[Tensor | None],
        update: Update,
        seen: Tensor | None,
        fault: Tensor,
        are_finite: bool = False,
    ) -> Tensor:
        """Takes a step and returns 0. After a fault it retires the primitives at fault instead, and returns 1.

        Args:
            gradients: One for each field of `Primitives`. Those of the geometry are None if it is frozen.
            update: The rates and weights.
            seen: [N]. Only primitives with more than 0 here take a step. None stands for all.
            fault: Whether the loss, or a gradient on the way to the primitives, is not finite.
            are_finite: Whether the gradients are known to be finite.
        """
        count = len(self.primitives.means)
        groups = {}
        for name, gradient in zip(TENSOR_NAMES, gradients, strict=True):
            groups[name] = ParameterGroup(
                values=_as_matrix(getattr(self.primitives, name)),
                gradients=None if gradient is None else _as_matrix(gradient),
                exp_avg=_as_matrix(getattr(self.first, name)),
                exp_avg_sq=_as_matrix(getattr(self.second, name)),
                rate=update.rates.get(name, 0.0),
            )
        fault_in_loss = fault.float().reshape(())
        args = UpdateArgs(
            **groups,
            leading_features=update.leading_features,
            leading_rate=update.leading_rate,
            extra_variation_rate=update.extra_variation_rate,
            variation_decay=update.variation_decay,
            means_rate_per_radius=update.means_rate_per_radius,
            seen=seen,
            adam=adam_at(update.step, *update.betas),
            opacity_weight=update.opacity_weight / count,
            scale_weight=update.scale_weight / self.primitives.scales.numel(),
            needle_decay=update.needle_decay,
            noise=update.noise,
            seed=update.seed,
            gradients_are_finite=are_finite,
            fault_in_loss=fault_in_loss,
            fault_in_primitive=torch.zeros_like(fault_in_loss),
        )
        engine_for(fault_in_loss, self.primitives.kind).update(args)
        return torch.maximum(fault_in_loss, args.fault_in_primitive)

    def state(self) -> dict[str, Tensor]:
        """Returns the moments under the names that checkpoints store. They share memory with the optimiser."""
        state = {}
        for name, first, second in zip(TENSOR_NAMES, self.first, self.second, strict=True):
            state[f"{name}.exp_avg"] = first
            state[f"{name}.exp_avg_sq"] = second
        return state

    def release(self) -> None:
        self.first = self.second = self.primitives.map(lambda tensor: tensor.new_empty(0))

    def keep_rows(self, selection: Tensor) -> None:
        """Drops the primitives that a mask or a list of indices does not select."""
        self.primitives = self.primitives.rows(selection)
        self.first = self.first.rows(selection)
        self.second = self.second.rows(selection)

    def write_rows(self, rows: Tensor, values: Primitives, count: int, moments_from: Tensor | None) -> None:
        """Grows to `count` primitives, and writes the values into `rows`, which must include all the new ones.

        Those rows take the moments of the rows `moments_from`, or start with none.
        """

        def written(old: Tensor, new: Tensor | int) -> Tensor:
            grown = torch.cat([old, old.new_zeros(count - len(old), *old.shape[1:])])
            grown[rows] = new
            return grown

        def carried(moments: Primitives) -> Primitives:
            return moments.map(lambda old: written(old, 0 if moments_from is None else old[moments_from]))

        self.primitives = self.primitives.map(written, values)
        self.first = carried(self.first)
        self.second = carried(self.second)

    def replace(self, primitives: Primitives, fresh: Tensor) -> None:
        """Takes new primitives, in which old rows keep their places. Rows that are `fresh` start with no moments."""
        self.primitives = primitives.map(plain)
        self.first = self.first.map(lambda moment: _kept(moment, fresh))
        self.second = self.second.map(lambda moment: _kept(moment, fresh))


def adam_at(step: int, beta1: float, beta2: float, epsilon: float = EPSILON) -> Adam:
    return Adam(
        beta1=beta1,
        beta2=beta2,
        first_correction=1 / (1 - beta1 ** (step + 1)),
        second_correction=1 / math.sqrt(1 - beta2 ** (step + 1)),
        epsilon=epsilon,
    )


def _as_matrix(tensor: Tensor) -> Tensor:
    """[N] or [N, columns] -> [N, columns]."""
    return tensor.unsqueeze(1) if tensor.dim() == 1 else tensor


def _kept(moment: Tensor, fresh: Tensor) -> Tensor:
    """Returns the moment with as many rows as the mask `fresh`, and with zeros in the fresh rows."""
    grown = torch.cat([moment, moment.new_zeros(len(fresh) - len(moment), *moment.shape[1:])])
    grown[fresh] = 0
    return grown
