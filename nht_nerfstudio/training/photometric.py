"""The photometric loss, L1 mixed with D-SSIM, and the scores that come with it.

These are the first two terms of NHT (https://arxiv.org/abs/2604.01204), equation 5. The kernel is csrc/core/loss.h.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nht_nerfstudio.render.kernel_args import LossArgs, LossSums
from nht_nerfstudio.render.native import engine_for, plain, plain_or_none

# These are the usual constants of SSIM.
_WINDOW = 11
_SIGMA = 1.5
_C1 = 0.01**2
_C2 = 0.03**2

MIN_MSE = 1e-10
"""This keeps the PSNR of a perfect render finite."""


class Comparison(NamedTuple):
    loss: Tensor
    """(1 - ssim_weight) * L1 + ssim_weight * (1 - SSIM). This and `mse` have a gradient by the image."""
    mse: Tensor
    ssim: Tensor

    @property
    def psnr(self) -> Tensor:
        return -10 * self.mse.detach().clamp(min=MIN_MSE).log10()


def compare(image: Tensor, target: Tensor, weights: Tensor | None = None, ssim_weight: float = 0.0) -> Comparison:
    """Compares two [3, H, W] images. `weights` [H, W], which may be a mask, say how much each pixel counts.

    A pixel of weight 0 has no influence at all. SSIM is the mean over the 11x11 Gaussian windows that lie inside the
    image, each with the weight of its centre. With no such window it is 1.
    """
    masked = _masked(image, target, weights)
    return Comparison(*_NativeCompare.apply(masked.image, masked, ssim_weight))


def compare_with_torch(
    image: Tensor, target: Tensor, weights: Tensor | None = None, ssim_weight: float = 0.0
) -> Comparison:
    """Does what `compare` does, in the precision of `image`."""
    masked = _masked(image, target, weights)
    dissimilarity = image.new_zeros(())
    if min(image.shape[1:]) >= _WINDOW:
        by_window = 1 - _ssim_map(masked.image, masked.target)
        if masked.weights is not None:
            by_window = by_window * _centres(masked.weights)
        dissimilarity = by_window.sum() / _at_least_one(masked.windows)
    difference = masked.image - masked.target
    weighted = difference if masked.weights is None else difference * masked.weights
    samples = _at_least_one(masked.samples)
    return Comparison(
        loss=(1 - ssim_weight) * weighted.abs().sum() / samples + ssim_weight * dissimilarity,
        mse=(weighted * difference).sum() / samples,
        ssim=1 - dissimilarity.detach(),
    )


def colour_matched(image: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """Returns the image after the affine map of colours that brings it closest to the target."""
    homogeneous = torch.cat([image, torch.ones_like(image[:1])]).flatten(1).double()
    wanted = target.flatten(1).double()
    counted = homogeneous if mask is None else homogeneous * mask.flatten()
    best_map = wanted @ counted.T @ torch.linalg.pinv(counted @ counted.T, rtol=1e-9, hermitian=True)
    return (best_map @ homogeneous).view_as(image).clamp(0, 1).to(image)


class _Masked(NamedTuple):
    """Two images that are black where their weight is 0."""

    image: Tensor
    target: Tensor
    weights: Tensor | None
    """[H, W]"""
    samples: Tensor | int
    """The sum of the pixels' weights, times the three colours."""
    windows: Tensor | int
    """The sum of the SSIM windows' weights, times the three colours."""


def _masked(image: Tensor, target: Tensor, weights: Tensor | None) -> _Masked:
    if weights is None:
        return _Masked(image, target, weights=None, samples=image.numel(), windows=_centres(image).numel())
    counts = weights > 0
    return _Masked(
        image=image.where(counts, 0),
        target=target.where(counts, 0),
        weights=weights.to(image.dtype),
        samples=3 * weights.sum(),
        windows=3 * _centres(weights).sum(),
    )


def _ssim_map(image: Tensor, target: Tensor) -> Tensor:
    """Returns the SSIM of each window that lies inside the images."""
    moments = torch.stack([image, target, image.square() + target.square(), image * target])
    a, b, squares, product = _blur(_blur(moments, 2), 3)
    luminance = (2 * a * b + _C1) / (a * a + b * b + _C1)
    contrast = (2 * (product - a * b) + _C2) / (squares - a * a - b * b + _C2)
    return luminance * contrast


def _centres(image: Tensor) -> Tensor:
    """Returns the pixels that are the centre of a window."""
    margin = _WINDOW // 2
    return image[..., margin:-margin, margin:-margin]


def _at_least_one(count: Tensor | float) -> Tensor | float:
    """Returns a count that can be divided by."""
    return count.clamp(min=1) if isinstance(count, Tensor) else max(count, 1)


def _blur(images: Tensor, dim: int) -> Tensor:
    taps = torch.exp(-((torch.arange(_WINDOW, dtype=torch.float64) - _WINDOW // 2) ** 2) / (2 * _SIGMA**2))
    length = images.shape[dim] - _WINDOW + 1
    blurred = torch.zeros_like(images.narrow(dim, 0, length))
    for offset, tap in enumerate((taps / taps.sum()).tolist()):
        blurred = blurred.add(images.narrow(dim, offset, length), alpha=tap)
    return blurred


class _Scales(NamedTuple):
    """What turns the kernel's sums into means."""

    per_sample: Tensor
    v_absolute: Tensor
    v_similarity: Tensor
    matrix: Tensor
    """[3, 3] with the offsets, this maps `LossSums` to a `Comparison`. Both are float64."""
    offsets: Tensor


def _scales(samples: Tensor | int, windows: Tensor | int, ssim_weight: float, device: torch.device) -> _Scales:
    zero = torch.zeros((), dtype=torch.float64, device=device)
    per_sample = (zero + samples).clamp(min=1).reciprocal()
    per_window = (zero + windows).clamp(min=1).reciprocal()
    has_windows = (zero + windows).clamp(max=1)
    v_absolute = (1 - ssim_weight) * per_sample
    v_similarity = -ssim_weight * per_window
    matrix = torch.stack([v_absolute, zero, v_similarity, zero, per_sample, zero, zero, zero, per_window]).view(3, 3)
    offsets = torch.stack([ssim_weight * has_windows, zero, 1 - has_windows])
    return _Scales(per_sample.float(), v_absolute.float(), v_similarity.float(), matrix, offsets)


# Without weights the counts are plain numbers, and a run has few of them.
_cached_scales = lru_cache(maxsize=64)(_scales)


class _NativeCompare(torch.autograd.Function):
    """The kernel finds the gradient in the same pass as the loss, so the backward pass only scales it."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, masked: _Masked, ssim_weight: float) -> tuple[Tensor, ...]:
        """`image` is `masked.image`. Autograd only follows tensors that are arguments of their own."""
        scales_for = _scales if masked.weights is not None else _cached_scales
        scales = scales_for(masked.samples, masked.windows, ssim_weight, image.device)
        storage = image.new_zeros(len(LossSums._fields), dtype=torch.float64)
        args = LossArgs(
            image=plain(image),
            target=plain(masked.target),
            weights=plain_or_none(masked.weights),
            v_absolute=scales.v_absolute,
            v_similarity=scales.v_similarity,
            sums=LossSums(*storage.unbind()),
            v_image=image.new_empty(image.shape),
        )
        engine_for(image).photometric(args)
        ctx.args = args
        ctx.per_sample = scales.per_sample
        ctx.set_materialize_grads(False)

        loss, mse, ssim = torch.addmv(scales.offsets, scales.matrix, storage).float().unbind()
        ctx.mark_non_differentiable(ssim)
        return loss, mse, ssim

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v_loss: Tensor | None, v_mse: Tensor | None, _v_ssim: None) -> tuple[Tensor | None, ...]:
        args = ctx.args
        v_image = torch.zeros_like(args.v_image) if v_loss is None else args.v_image * v_loss
        if v_mse is not None:
            differences = args.image - args.target
            if args.weights is not None:
                differences *= args.weights
            v_image.addcmul_(differences, v_mse * ctx.per_sample, value=2)
        return v_image, None, None
