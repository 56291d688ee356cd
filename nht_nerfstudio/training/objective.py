"""The loss of one step."""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.scene.decoder import decode
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe

_ALPHA_WEIGHT = 0.2  # Of the accumulation's error, for photos that say what it should be.


class Example(NamedTuple):
    """A photo and the view that took it."""

    view: View
    pixels: Tensor
    """uint8 [H, W, 3], or 4 with straight alpha."""
    mask: Tensor | None = None
    """bool [H, W], false where the photo tells nothing."""

    def subgrid(self, stride: int, top: int, left: int) -> "Example":
        """Pixels [top::stride, left::stride] alone."""
        top, left = min(top, self.view.lens.height - 1), min(left, self.view.lens.width - 1)
        rows, columns = slice(top, None, stride), slice(left, None, stride)
        view = View(self.view.lens.subgrid(stride, top, left), self.view.camera_to_world)
        return Example(view, self.pixels[rows, columns], None if self.mask is None else self.mask[rows, columns])


def image_losses(scene: Scene, example: Example, recipe: Recipe) -> tuple[dict[str, Tensor], Tensor]:
    """Returns the weighted terms and the PSNR.

    A photo with alpha is laid over black. So the decoder learns black for empty space, and junk colours under
    alpha 0 have no say.
    """
    harmonics, accumulation, _ = rasterize(scene.primitives, example.view, scene.appearance.shading)
    image = decode(scene.decoder, scene.appearance, harmonics, example.view)
    target = example.pixels.permute(2, 0, 1).contiguous().to(image.device).float().div_(255)
    mask = None if example.mask is None else example.mask.to(image.device)
    alpha = target[3] if len(target) == 4 else None
    comparison = compare(image, target if alpha is None else target[:3] * alpha, mask, recipe.ssim_weight)

    losses = {"image": comparison.loss}
    if alpha is not None:
        losses["coverage"] = _ALPHA_WEIGHT * _mean((accumulation - alpha).abs(), mask)
    elif recipe.coverage_weight:
        losses["coverage"] = recipe.coverage_weight * (1 - _mean(accumulation, mask))
    return losses, comparison.psnr


def regularisers(primitives: Primitives, recipe: Recipe, unit: float) -> dict[str, Tensor]:
    """The weighted mean opacity, and mean scale in units of `unit`."""
    return {
        "opacity": recipe.opacity_weight * primitives.opacities.sigmoid().mean(),
        "scale": recipe.scale_weight / unit * primitives.scales.exp().mean(),
    }


def _mean(values: Tensor, mask: Tensor | None) -> Tensor:
    return values.mean() if mask is None else torch.sum(values * mask) / mask.sum().clamp(min=1)
