"""The loss of one photo."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.rasterize import Usage, rasterize
from nht_nerfstudio.scene.decoder import view_directions
from nht_nerfstudio.scene.engines import run_network
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training import geometry
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.semantic import FeatureSample, FeatureSource, semantic_loss, with_ones

_MOMENTS_RATE = 0.005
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
    features: FeatureSource | None = None

    def subgrid(self, stride: int, top: int, left: int) -> "Example":
        """Pixels [top::stride, left::stride] alone."""
        top, left = min(top, self.view.lens.height - 1), min(left, self.view.lens.width - 1)
        rows, columns = slice(top, None, stride), slice(left, None, stride)
        view = View(self.view.lens.subgrid(stride, top, left), self.view.camera_to_world)
        mask = None if self.mask is None else self.mask[rows, columns]
        return self._replace(view=view, pixels=self.pixels[rows, columns], mask=mask)


class Extras(NamedTuple):
    """What a step's loss has besides the image's own."""

    surfaces: bool = False
    """The losses on normals and distortion."""
    exposure: Tensor | None = None
    """[3, 4] the photo's affine map of colours, less the identity."""
    features: FeatureSample | None = None
    feature_length: float = 1.0


def image_losses(
    scene: Scene, example: Example, recipe: Recipe, usage: Usage, extras: Extras
) -> tuple[dict[str, Tensor], Tensor]:
    """Returns the weighted terms and the PSNR, and keeps the moments of the scene's head up to date.

    A photo with alpha is laid over black. So the decoder learns black for empty space, and junk colours under
    alpha 0 have no say.
    """
    view, appearance, exposure = example.view, scene.appearance, extras.exposure
    harmonics, accumulation, surface = rasterize(scene.primitives, view, appearance.shading, extras.surfaces, usage)
    image, hidden = harmonics, None
    if appearance.textured:
        inputs = harmonics.flatten(1), view_directions(appearance, view)
        colours, hidden, _ = run_network(appearance.network, scene.decoder, *inputs, extras.features is not None)
        image = colours.unflatten(1, accumulation.shape)
    target = _upload(example.pixels, image.device).permute(2, 0, 1).contiguous().float().div_(255)
    mask = None if example.mask is None else _upload(example.mask, image.device)
    if not view.lens.complete:
        mask = view.lens.directions.any(0) if mask is None else view.lens.directions.any(0) & mask
    alpha = target[3] if len(target) == 4 else None
    target = target if alpha is None else target[:3] * alpha
    if exposure is not None:
        image = image + (exposure @ torch.cat([image, accumulation.detach()[None]]).flatten(1)).view_as(image)
    comparison = compare(image, target, mask, recipe.ssim_weight)
    if recipe.refinement == "error":
        errors = (image.detach() - target).abs().sum(0)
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
    if hidden is not None and extras.features is not None and scene.head is not None:
        known = (
            None if mask is None and alpha is None else (1 if mask is None else mask) * (1 if alpha is None else alpha)
        )
        sample = FeatureSample(*(_upload(tensor, image.device) for tensor in extras.features))
        loss = _feature_loss(scene.head, hidden.unflatten(1, accumulation.shape), sample, known, extras.feature_length)
        losses["features"] = recipe.semantic_weight * loss
    return losses, comparison.psnr


def _feature_loss(head: Head, hidden: Tensor, sample: FeatureSample, known: Any, length: float) -> Tensor:
    """`known` is None, or [H, W] and 1 where the map counts. A pixel of the map that touches any other does not."""
    inputs = with_ones(sample.of(hidden))
    weights = None if known is None else (sample.of(known.float()[None])[:, 0] > 0.999).float()
    with torch.no_grad():
        counted = inputs if weights is None else inputs * weights[:, None]
        head.moments.lerp_((counted.T @ counted / len(inputs)).nan_to_num(0, 0, 0), _MOMENTS_RATE)
    return semantic_loss(head.matrix, inputs, sample.values.flatten(0, 1), weights, length)


def _upload(tensor: Tensor, device: torch.device) -> Tensor:
    """From pinned memory, so that the host does not wait for the device."""
    if device.type == "cuda" and not tensor.is_cuda:
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)


def _mean(values: Tensor, mask: Tensor | None) -> Tensor:
    return values.mean() if mask is None else torch.sum(values * mask) / mask.sum().clamp(min=1)
