"""MCMC behind gsplat's strategy interface. gsplat's own needs CUDA."""

from dataclasses import dataclass
from typing import Any

import torch
from gsplat.strategy.base import Strategy
from torch.nn import Parameter
from torch.optim import Optimizer

from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.training import mcmc
from nht_nerfstudio.training.schedule import Schedule

MOMENTS = "exp_avg", "exp_avg_sq"


@dataclass
class McmcStrategy(Strategy):
    schedule: Schedule
    unit: float
    """The scene's length that the authors' normalisation makes 1."""

    def step_post_backward(
        self,
        params: dict[str, Parameter],
        optimizers: dict[str, Optimizer],
        state: dict[str, Any],
        step: int,
        info: dict[str, Any],
    ) -> None:
        """Call after the optimisers' step, with this step's random numbers as info["generator"]."""
        recipe, generator = self.schedule.recipe, info["generator"]
        if self.schedule.refines(step):
            count = len(params["means"])
            grown = max(int(count * recipe.growth), count + (recipe.growth > 1))
            refined = mcmc.refine(primitives_of(params), min(grown, recipe.max_primitives), generator)
            for name, values in refined.primitives._asdict().items():
                params[name] = _replace(optimizers[name], values, refined.fresh)
        if self.schedule.shapes_learn(step) and recipe.noise:
            # The step is a covariance, so its factor has the dimension of 1 / length.
            rate = optimizers["means"].param_groups[0]["lr"]
            mcmc.wander(primitives_of(params), recipe.noise * rate / self.unit**2, generator)


def primitives_of(params: dict[str, Parameter]) -> Primitives:
    return Primitives(*(params[name] for name in Primitives._fields))


def _replace(optimizer: Optimizer, values: torch.Tensor, fresh: torch.Tensor) -> Parameter:
    """Gives the optimiser a new parameter, whose rows keep their moments unless they are `fresh`."""
    (old,), new = optimizer.param_groups[0]["params"], Parameter(values)
    optimizer.param_groups[0]["params"] = [new]
    optimizer.state[new] = state = optimizer.state.pop(old)
    for name in MOMENTS:
        state[name] = torch.cat([state[name], torch.zeros_like(values[len(old) :])])
        state[name][fresh] = 0
    return new
