"""The loss of one photo."""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.rasterize import Usage, rasterize
from nht_nerfstudio.scene.decoder import decode
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training import geometry
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe

EPOW = 1
_ALPHA_WEIGHT = 0.2  # Of the accumulation's error, for photos that say what it should be.


class Example(NamedTuple):
    """A photo and the view that took it."""

    view: View
    pixels: Tensor
    """uint8 [H, W, 3], or 4 with straight alpha."""
    mask: Tensor | None = None
    """bool [H, W], false where the photo tells nothing."""
    photo: int = 0
    """Its number among the training photos."""

    def subgrid(self, stride: int, top: int, left: int) -> "Example":
        """Pixels [top::stride, left::stride] alone."""
        top, left = min(top, self.view.lens.height - 1), min(left, self.view.lens.width - 1)
        rows, columns = slice(top, None, stride), slice(left, None, stride)
        view = View(self.view.lens.subgrid(stride, top, left), self.view.camera_to_world)
        mask = None if self.mask is None else self.mask[rows, columns]
        return self._replace(view=view, pixels=self.pixels[rows, columns], mask=mask)


def image_losses(
    scene: Scene, example: Example, recipe: Recipe, usage: Usage, surface_losses: bool, exposure: Tensor | None
) -> tuple[dict[str, Tensor], Tensor]:
    """Returns the weighted terms and the PSNR. `exposure` is [3, 4], the photo's affine map of colours less identity.

    A photo with alpha is laid over black. So the decoder learns black for empty space, and junk colours under
    alpha 0 have no say.
    """
    view, shading = example.view, scene.appearance.shading
    harmonics, accumulation, surface = rasterize(scene.primitives, view, shading, surface_losses, usage)
    image = decode(scene.decoder, scene.appearance, harmonics, view)
    target = example.pixels.to(image.device, non_blocking=True).permute(2, 0, 1).contiguous().float().div_(255)
    mask = None if example.mask is None else example.mask.to(image.device, non_blocking=True)
    alpha = target[3] if len(target) == 4 else None
    target = target if alpha is None else target[:3] * alpha
    if exposure is not None:
        image = image + (exposure @ torch.cat([image, accumulation.detach()[None]]).flatten(1)).view_as(image)
    comparison = compare(image, target, mask, recipe.ssim_weight)
    if recipe.refinement == "error":
        errors = (image.detach() - target).abs().pow(EPOW).sum(0)
        usage.pixel_errors = errors if mask is None else errors.where(mask, 0)

    losses = {"image": comparison.loss}
    if alpha is not None:
        losses["coverage"] = _ALPHA_WEIGHT * _mean((accumulation - alpha).abs(), mask)
    elif recipe.coverage_weight:
        losses["coverage"] = recipe.coverage_weight * (1 - _mean(accumulation, mask))
    if surface is not None and recipe.normal_weight:
        losses["normals"] = recipe.normal_weight * _mean(geometry.normal_error(surface, accumulation, view.lens), mask)
    if surface is not None and recipe.distortion_weight:
        losses["distortion"] = recipe.distortion_weight * _mean(geometry.distortion(surface, accumulation), mask)
    return losses, comparison.psnr


def _mean(values: Tensor, mask: Tensor | None) -> Tensor:
    return values.mean() if mask is None else torch.sum(values * mask) / mask.sum().clamp(min=1)
