"""Holds the back end of a device to the reference on one small scene, in values and gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render import reference
from nht_nerfstudio.render.lens import Lens, View
from nht_nerfstudio.render.primitives import GAUSSIAN, PAPER_SHADING, TRIANGLE, Kind, Primitives, Shading
from nht_nerfstudio.render.rasterize import rasterize

TOLERANCE = 3e-3
SIZE = 70, 6, 140  # Width, height, primitives: two levels of tiles, and one with more than a block stages at once.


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
    device: torch.device, kind: Kind = GAUSSIAN, features: int = 48, shading: Shading = PAPER_SHADING
) -> Errors:
    generator = torch.Generator().manual_seed(0)
    cloud, view = _scene(kind, features, generator)
    with torch.enable_grad():
        exact = Primitives(*(tensor.double().requires_grad_() for tensor in cloud))
        ours = Primitives(*(tensor.to(device).requires_grad_() for tensor in cloud))
        expected, too_close = reference.render(exact, view, shading)
        blended = rasterize(ours, View(view.lens.to(device), view.camera_to_world.to(device)), shading, surface=True)
        want, got = (
            [planes.cpu() * ~too_close for planes in image if planes is not None] for image in (expected, blended)
        )
        directions = [torch.randn(planes.shape, generator=generator) for planes in got]
        gradients = [
            torch.autograd.grad(*pair, directions, materialize_grads=True) for pair in ((got, ours), (want, exact))
        ]
    return Errors(largest_error(got, want), largest_error(*gradients))


def largest_error(got: list[Tensor] | tuple[Tensor, ...], want: list[Tensor] | tuple[Tensor, ...]) -> float:
    """NaN if anything is."""
    pairs = [(a.detach().cpu(), b.detach().cpu()) for a, b in zip(got, want, strict=True) if b.numel()]
    return float(torch.stack([(a - b).abs().max() / b.abs().max() for a, b in pairs]).max())


def _scene(kind: Kind, features: int, generator: torch.Generator) -> tuple[Primitives, View]:
    width, height, count = SIZE

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator)

    means, scales = normal(3) * torch.tensor([0.7, 0.3, 0.5]) - torch.tensor([0, 0, 3]), normal(3) * 0.4 - 1.9
    if kind is TRIANGLE:
        means, scales = (means[:, None] + 0.4 * normal(3, 3)).flatten(1), scales + 1.5
    _, quats, widths = kind.widths
    cloud = Primitives(means, normal(quats), scales[:, :widths], normal() - 1, normal(features).half().float())
    y, x = torch.meshgrid(torch.arange(height) - height / 2, torch.arange(width) - width / 2, indexing="ij")
    directions = torch.stack([x, -y, torch.full_like(x, -width)])
    return cloud, View(Lens(directions / directions.norm(dim=0)), torch.eye(4)[:3])
