"""The image loss, L1 mixed with D-SSIM, and the scores that come with it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nht_nerfstudio.render.native import engine_for, plain_all

_WINDOW, _SIGMA = 11, 1.5
_C1, _C2 = 0.01**2, 0.03**2


class Comparison(NamedTuple):
    loss: Tensor
    """(1 - ssim_weight) * L1 + ssim_weight * (1 - SSIM). Only this has a gradient, and only by the image."""
    mse: Tensor
    ssim: Tensor

    @property
    def psnr(self) -> Tensor:
        return -10 * self.mse.clamp(min=1e-10).log10()


def compare(image: Tensor, target: Tensor, mask: Tensor | None = None, ssim_weight: float = 0.0) -> Comparison:
    """Compares two [3, H, W] images. Pixels outside the boolean [H, W] mask have no influence.

    SSIM is the mean over the 11x11 Gaussian windows that lie inside the image and whose centre is in the mask.
    With no such window it is 1.
    """
    image, target, weights, pixels, windows = _masked(image, target, mask)
    counts = torch.stack([image.new_zeros(()) + count for count in (pixels, windows)])
    return Comparison(*_NativeCompare.apply(image, target, weights, counts, ssim_weight))


def compare_with_torch(
    image: Tensor, target: Tensor, mask: Tensor | None = None, ssim_weight: float = 0.0
) -> Comparison:
    """The same as `compare`, in the precision of `image`."""
    image, target, weights, pixels, windows = _masked(image, target, mask)
    dissimilarity = image.new_zeros(())
    if min(image.shape[1:]) >= _WINDOW:
        moments = torch.stack([image, target, image.square() + target.square(), image * target])
        a, b, squares, product = _blur(_blur(moments, 2), 3)
        light = (2 * a * b + _C1) / (a * a + b * b + _C1)
        contrast = (2 * (product - a * b) + _C2) / (squares - a * a - b * b + _C2)
        dissimilarity = ((1 - light * contrast) * (1 if weights is None else _centres(weights))).sum() / _some(windows)
    difference = image - target
    loss = (1 - ssim_weight) * difference.abs().sum() / _some(pixels) + ssim_weight * dissimilarity
    return Comparison(loss, difference.detach().square().sum() / _some(pixels), 1 - dissimilarity.detach())


def colour_matched(image: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The image after the affine map of colours that brings it closest to the target."""
    colours, wanted = (
        planes.flatten(1).double() for planes in (torch.cat([image, torch.ones_like(image[:1])]), target)
    )
    counted = colours if mask is None else colours * mask.flatten()
    best = wanted @ counted.T @ torch.linalg.pinv(counted @ counted.T, rtol=1e-9, hermitian=True)
    return (best @ colours).view_as(image).clamp(0, 1).to(image)


def _masked(
    image: Tensor, target: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | int, Tensor | int]:
    """Returns both images blacked out, the mask as weights, and how many samples and windows count."""
    if mask is None:
        return image, target, None, image.numel(), _centres(image).numel()
    return image.where(mask, 0), target.where(mask, 0), mask.to(image.dtype), 3 * mask.sum(), 3 * _centres(mask).sum()


def _centres(image: Tensor) -> Tensor:
    margin = _WINDOW // 2
    return image[..., margin:-margin, margin:-margin]


def _some(count: Tensor | float) -> Tensor | float:
    """A count that can be divided by."""
    return count + (count == 0)


def _blur(images: Tensor, dim: int) -> Tensor:
    taps = torch.exp(-((torch.arange(_WINDOW, dtype=torch.float64) - _WINDOW // 2) ** 2) / (2 * _SIGMA**2))
    length = images.shape[dim] - _WINDOW + 1
    blurred = torch.zeros_like(images.narrow(dim, 0, length))
    for offset, tap in enumerate((taps / taps.sum()).tolist()):
        blurred = blurred.add(images.narrow(dim, offset, length), alpha=tap)
    return blurred


class _NativeCompare(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, image: Tensor, target: Tensor, weights: Tensor | None, counts: Tensor, mix: float
    ) -> tuple[Tensor, ...]:
        per_pixel, per_window = counts.clamp(min=1).reciprocal().unbind()
        factors, sums = torch.stack([(1 - mix) * per_pixel, -mix * per_window]), image.new_empty(3, dtype=torch.float64)
        ctx.v_image = image.new_empty(image.shape)
        engine_for(image).photometric((*plain_all((image, target, weights)), factors, sums, ctx.v_image))
        absolute, squared, similarity = sums.float().unbind()
        dissimilarity = (counts.unbind()[1] - similarity) * per_window
        loss, *scores = (1 - mix) * absolute * per_pixel + mix * dissimilarity, squared * per_pixel, 1 - dissimilarity
        ctx.mark_non_differentiable(*scores)
        return loss, *scores

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v_loss: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.v_image * v_loss, None, None, None, None
