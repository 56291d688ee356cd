"""Holds the back end of a device to the reference on one small scene, in values and gradients."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.primitives import GAUSSIAN, Kind, Primitives
from nht_nerfstudio.render import reference
from nht_nerfstudio.render.blend import PAPER_BLEND, Blended, BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import RayGrid, View

TOLERANCE = 3e-3

# The scene has two levels of tiles, and one tile has more primitives than a CUDA block stages at once.
WIDTH = 70
HEIGHT = 6
PRIMITIVE_COUNT = 140


class Errors(NamedTuple):
    """The largest errors, each relative to the largest entry of its own tensor."""

    values: float
    gradients: float

    @property
    def passed(self) -> bool:
        return self.values < TOLERANCE and self.gradients < TOLERANCE

    def __str__(self) -> str:
        return f"largest error {self.values:.1e} in values, {self.gradients:.1e} in gradients"


def check_rasteriser(
    device: torch.device, kind: Kind = GAUSSIAN, features: int = 48, blend_options: BlendOptions = PAPER_BLEND
) -> Errors:
    """Renders the scene on the device and with the reference, and compares values and gradients."""
    generator = torch.Generator().manual_seed(0)
    primitives = random_primitives(kind, features, generator)
    view = pinhole_view(torch.device("cpu"))
    view_on_device = pinhole_view(device)
    with torch.enable_grad():
        exact = primitives.map(lambda tensor: tensor.double().requires_grad_())
        ours = primitives.to(device).map(Tensor.requires_grad_)
        expected, too_close = reference.render(exact, view, blend_options)
        want = _masked_planes(expected, ~too_close)
        got = _masked_planes(rasterize(ours, view_on_device, blend_options, surface=True), ~too_close)
        v_planes = [torch.randn(planes.shape, generator=generator) for planes in got]
        got_gradients = torch.autograd.grad(got, list(ours), v_planes, materialize_grads=True)
        want_gradients = torch.autograd.grad(want, list(exact), v_planes, materialize_grads=True)
    return Errors(values=largest_error(got, want), gradients=largest_error(got_gradients, want_gradients))


def largest_error(got: Iterable[Tensor], want: Iterable[Tensor]) -> float:
    """Returns the largest error, relative to the largest entry of its own tensor. It is NaN if any entry is."""
    errors = []
    for ours, exact in zip(got, want, strict=True):
        if exact.numel():
            expected = exact.detach().cpu()
            errors.append((ours.detach().cpu() - expected).abs().max() / expected.abs().max())
    return float(torch.stack(errors).max())


def _masked_planes(blended: Blended, mask: Tensor) -> list[Tensor]:
    return [planes.cpu() * mask for planes in blended if planes is not None]


def random_primitives(kind: Kind, features: int, generator: torch.Generator) -> Primitives:
    """Returns the scene of the checks, on the CPU."""

    def normal(*shape: int) -> Tensor:
        return torch.randn(PRIMITIVE_COUNT, *shape, generator=generator)

    centres = normal(3) * torch.tensor([0.7, 0.3, 0.5]) - torch.tensor([0, 0, 3])
    log_sizes = normal(3) * 0.4 - 1.9
    geometry = kind.random_geometry(centres, log_sizes, generator)
    opacities = normal() - 1
    # The features are exact in half precision, in which CUDA fetches them.
    return Primitives(kind, *geometry, opacities, normal(features).half().float())


def pinhole_view(device: torch.device) -> View:
    """Returns the view of the checks."""
    y, x = torch.meshgrid(torch.arange(HEIGHT) - HEIGHT / 2, torch.arange(WIDTH) - WIDTH / 2, indexing="ij")
    directions = torch.stack([x, -y, torch.full_like(x, -WIDTH)])
    return View(RayGrid(directions / directions.norm(dim=0)).to(device), torch.eye(4, device=device)[:3])
