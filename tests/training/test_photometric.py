import math

import pytest
import torch
from pytorch_msssim import ssim

from nht_nerfstudio.training.photometric import compare, compare_with_torch
from tests.backends import device


def images(height, width):
    generator = torch.Generator().manual_seed(0)
    image, noise = torch.rand(2, 3, height, width, generator=generator)
    return image, (image + noise) / 2, torch.rand(height, width, generator=generator) < 0.7


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("size", [(1, 1), (10, 40), (11, 11), (29, 37), (201, 50)])
def test_native_matches_float64(size, masked):
    image, target, mask = images(*size)
    ours = image.requires_grad_()
    exact = image.detach().double().requires_grad_()
    if not masked:
        mask = None
    got = compare(*(None if tensor is None else tensor.to(device()) for tensor in (ours, target, mask)), 0.3)
    want = compare_with_torch(exact, target.double(), mask, 0.3)
    assert [value.item() for value in got] == pytest.approx([value.item() for value in want], abs=1e-5)
    (a,) = torch.autograd.grad(got.loss + 3 * got.mse, ours)
    (b,) = torch.autograd.grad(want.loss + 3 * want.mse, exact)
    assert (a - b).abs().max() <= 1e-4 * b.abs().max()


def test_scores_match_outside_ones():
    image, target, _ = images(40, 50)
    comparison = compare(image, target, ssim_weight=0.25)
    similarity = ssim(image[None], target[None], data_range=1).item()
    assert comparison.ssim.item() == pytest.approx(similarity, abs=1e-5)
    assert torch.allclose(comparison.loss, 0.75 * (image - target).abs().mean() + 0.25 * (1 - similarity), rtol=1e-4)
    assert compare(image, image + 0.1).psnr.item() == pytest.approx(20, abs=1e-3)


def test_masked_pixels_have_no_influence():
    image, target, mask = images(40, 50)
    clean = compare(image.requires_grad_(), target, mask, 0.2)
    assert clean == compare(image.where(mask, 7), target.where(mask, math.nan), mask, 0.2)
    assert not torch.autograd.grad(clean.loss, image)[0][:, ~mask].any()
    assert compare(image, image + 0.1, mask).psnr.item() == pytest.approx(20, abs=1e-3)
    assert compare(image, target, torch.zeros_like(mask), 0.2).loss == 0


def test_a_pixel_counts_by_its_weight():
    generator = torch.Generator().manual_seed(0)
    image, target = torch.rand(2, 3, 20, 24, generator=generator)
    weights = (2 * torch.rand(20, 24, generator=generator) - 0.5).clamp(0, 1)
    image.requires_grad_()
    got, want = (way(image, target, weights, 0.3) for way in (compare, compare_with_torch))
    torch.testing.assert_close(got, want)
    torch.testing.assert_close(got.mse, ((image - target).square().mean(0) * weights).sum() / weights.sum())
    torch.testing.assert_close(*(torch.autograd.grad(one.loss + one.mse, image) for one in (got, want)))
