"""A training run: the parameters, their optimisers, and the step that advances them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim import Adam, Optimizer

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.objective import Example, image_losses, regularisers
from nht_nerfstudio.training.schedule import Schedule, generator_for
from nht_nerfstudio.training.strategy import MOMENTS, McmcStrategy, primitives_of

_AVERAGE_DECAY = 0.95


class Units(NamedTuple):
    """The lengths that the recipe's constants refer to, so that the scale of the coordinates does not matter."""

    unit: float
    """The median distance of the cameras from their focus. The authors' normalisation makes it 1."""
    extent: float
    """1.1 times the largest distance of a camera from the cameras' mean."""


class StepReport(NamedTuple):
    losses: dict[str, Tensor]
    psnr: Tensor


class Fit:
    """Trains a copy of `start`."""

    def __init__(self, start: Scene, schedule: Schedule, units: Units, seed: int) -> None:
        self.schedule, self.units, self.seed = schedule, units, seed
        self._appearance, self._background = start.appearance, start.background
        self._average = start.decoder.clone()
        self._strategy = McmcStrategy(schedule, units.unit)
        tensors = {**start.primitives._asdict(), "decoder": start.decoder}
        self.params = {name: Parameter(tensor.detach().clone()) for name, tensor in tensors.items()}
        self.optimizers = {name: _adam(name, parameter) for name, parameter in self.params.items()}
        self._strategy.check_sanity(self.params, self.optimizers)

    @property
    def scene(self) -> Scene:
        """The scene as it stands, with the averaged decoder. It shares memory with the run."""
        primitives = Primitives(*map(Tensor.detach, primitives_of(self.params)))
        return Scene(primitives, self._average, self._appearance, self._background)

    def step(self, step: int, example: Example) -> StepReport:
        schedule, recipe = self.schedule, self.schedule.recipe
        stride = schedule.pixel_stride(step)
        top, left = torch.randint(stride, (2,), generator=generator_for(self.seed, step, 0)).tolist()
        live = replace(self.scene, primitives=primitives_of(self.params), decoder=self.params["decoder"])
        losses, psnr = image_losses(live, example.subgrid(stride, top, left), recipe)
        if schedule.shapes_learn(step):
            losses |= regularisers(live.primitives, recipe, self.units.unit)

        rates = schedule.learning_rates(step)
        torch.autograd.backward(list(losses.values()), inputs=[self.params[name] for name in rates])
        for name, rate in rates.items():
            optimizer = self.optimizers[name]
            optimizer.param_groups[0]["lr"] = rate * (self.units.extent if name == "means" else 1)
            optimizer.step()
            self.params[name].grad = None
        self._average.lerp_(self.params["decoder"].detach(), 1 - _AVERAGE_DECAY)

        info = {"generator": generator_for(self.seed, step, 1, device=self._average.device)}
        self._strategy.step_post_backward(self.params, self.optimizers, {}, step, info)
        return StepReport({name: loss.detach() for name, loss in losses.items()}, psnr)

    def state(self) -> dict[str, Tensor]:
        """What a run needs besides `scene` to go on exactly where it was. It shares memory with the run."""
        state = {"decoder": self.params["decoder"].detach()}
        for name, parameter in self.params.items():
            state |= {f"{name}.{key}": tensor for key, tensor in self.optimizers[name].state[parameter].items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        """Takes up a `state`, in a run that was started from the `scene` of the same moment. All of it, or none."""
        own = self.state()
        if odd := [name for name in own if name not in state or state[name].shape != own[name].shape]:
            raise InputError(f"its training state lacks '{odd[0]}', or has it in another shape")
        for name, tensor in own.items():
            tensor.copy_(state[name])


def _adam(name: str, parameter: Parameter) -> Optimizer:
    optimizer = Adam([parameter], eps=1e-8 if name == "decoder" else 1e-15, fused=True)
    moments = {moment: torch.zeros_like(parameter) for moment in MOMENTS}
    optimizer.state[parameter] = {"step": parameter.new_zeros(()), **moments}
    return optimizer
