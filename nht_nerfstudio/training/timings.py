"""Times a step and a picture of a made-up scene, by stage, for `nht doctor --report`."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render import native
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.render.timing import seconds_for, wait_for
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene, draw_colours
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units

# At a scale of 1, the scene has the size of the paper's benchmarks.
_WIDTH = 1600
_HEIGHT = 1066
_PRIMITIVES = 1_000_000
# A primitive's standard deviation is this many pixels, which gives it about six tiles.
_PIXELS_PER_DEVIATION = 4.5
_OPACITY_LOGIT = -2.0


def size_at(scale: float) -> tuple[int, int, int]:
    """Returns the width, the height and the number of primitives of a scene whose sides are `scale` times as long."""
    return round(_WIDTH * scale), round(_HEIGHT * scale), round(_PRIMITIVES * scale**2)


def time_stages(device: torch.device, scale: float) -> dict[str, float]:
    """Returns the seconds of a step and of a picture with the paper's recipe, and on a card those of each kernel."""
    recipe = Recipe(refine_stop=0)
    scene, example = _made_up(recipe, device, scale)
    fit = Fit(scene, Schedule(recipe, steps=30_000), Units(1.0, 1.0), seed=0, photos=1)
    seconds = {}
    jobs: dict[str, Callable[[], object]] = {
        "step": partial(fit.step, 0, example),
        "picture": partial(draw_colours, scene, example.view),
    }
    for name, work in jobs.items():
        seconds[name] = seconds_for(work, device)
        if not native.runs_cuda_kernels(scene.decoder):
            continue
        kernels = _TimedKernels(native.cuda_module(), device)
        with native.use_cuda_module(kernels):
            work()
        seconds |= {f"{name}: {kernel}": spent for kernel, spent in kernels.seconds.items()}
    return seconds


class _TimedKernels:
    """Stands between Python and a module's CUDA kernels, and waits for the device round each call."""

    def __init__(self, module: Any, device: torch.device) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._module = module
        self._device = device

    def Cuda(self, *arguments: Any) -> Any:
        kernels = self._module.Cuda(*arguments)
        members = {name: getattr(kernels, name) for name in dir(kernels) if not name.startswith("_")}
        return SimpleNamespace(**{name: self._timed(name, it) if callable(it) else it for name, it in members.items()})

    def _timed(self, name: str, method: Callable[..., None]) -> Callable[..., None]:
        def timed(*arguments: Any) -> None:
            wait_for(self._device)
            began = time.perf_counter()
            method(*arguments)
            wait_for(self._device)
            self.seconds[name] += time.perf_counter() - began

        return timed


def _made_up(recipe: Recipe, device: torch.device, scale: float) -> tuple[Scene, Example]:
    """Returns Gaussians that are spread evenly over a pinhole's picture, and a photo of noise."""
    width, height, count = size_at(scale)
    generator = torch.Generator().manual_seed(0)
    y, x = torch.meshgrid(torch.arange(height) - height / 2, torch.arange(width) - width / 2, indexing="ij")
    rays = torch.stack([x / width, -y / width, -torch.ones_like(x)])
    view = View(RayGrid((rays / rays.norm(dim=0)).to(device)), torch.eye(4, device=device)[:3])

    depths = 1 + 4 * torch.rand(count, 1, generator=generator)
    primitives = Primitives(
        recipe.kind,
        means=rays.flatten(1).T[torch.randint(width * height, (count,), generator=generator)] * depths,
        quats=torch.randn(count, 4, generator=generator),
        scales=(depths * _PIXELS_PER_DEVIATION / width).log() + 0.3 * torch.randn(count, 3, generator=generator),
        opacities=torch.full((count,), _OPACITY_LOGIT),
        features=torch.randn(count, recipe.num_features, generator=generator),
    )
    appearance = recipe.appearance()
    weights = initial_weights(appearance, generator).to(device)
    scene = Scene(primitives.to(device), weights, appearance)
    photo = torch.randint(256, (height, width, 3), generator=generator, dtype=torch.uint8)
    return scene, Example(view, photo.to(device))
