"""Motion blur: each pixel of a photo is the scene's mean along a straight streak, which is the same all over.

A streak is a vector of two: its extent across and down the picture, in pixels. Its sign means nothing.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.corrections.camera import with_directions
from nht_nerfstudio.render.ray_grid import RayGrid

PATCH = 32
"""A streak is measured in patches of so many pixels a side."""
_PATCHES_A_SIDE = 5
_LENGTHS = (2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 20)
_ANGLES = 24
# The lowest frequencies tell of exposure and not of blur. This is in cycles a pixel.
_LOWEST_FREQUENCY = 0.04


def streaked(ray_grid: RayGrid, streak: Tensor, corner: int) -> RayGrid:
    """Turns each block of 2x2 pixels into four rays along the streak of one of them, as `in_blocks` picks it."""
    directions = in_blocks(ray_grid.directions, corner)
    times = _block_times(*directions.shape[1:], directions.device)
    reach = times * directions[2] * ray_grid.pixel_angle
    directions[0].addcmul_(reach, streak[0])
    directions[1].addcmul_(reach, streak[1], value=-1)
    return with_directions(ray_grid, directions)


def in_blocks(planes: Tensor, corner: int) -> Tensor:
    """Fills each block of 2x2 pixels of planes [..., H, W] with the pixel in one `corner` of it, from 0 to 3."""
    return (
        planes.flatten(-2).index_select(-1, _block_pixels(*planes.shape[-2:], corner, planes.device)).view(planes.shape)
    )


def block_means(planes: Tensor) -> Tensor:
    """Gives each pixel of planes [C, H, W] the mean of its block."""
    means = functional.avg_pool2d(planes, 2, ceil_mode=True)
    channels, rows, columns = means.shape
    blocks = means[:, :, None, :, None].expand(-1, -1, 2, -1, 2).reshape(channels, 2 * rows, 2 * columns)
    return blocks[:, : planes.shape[1], : planes.shape[2]]


def patches_of(planes: Tensor) -> Tensor:
    """Returns a mosaic [C, h, w] of patches that are spread evenly over planes [C, H, W]."""
    for axis in (1, 2):
        count = min(_PATCHES_A_SIDE, planes.shape[axis] // PATCH)
        starts = [(2 * place + 1) * planes.shape[axis] // (2 * count) - PATCH // 2 for place in range(count)]
        planes = torch.cat([planes.narrow(axis, start, PATCH) for start in starts], dim=axis)
    return planes


def measure_streak(render: Tensor, photo: Tensor, weights: Tensor) -> Tensor:
    """Returns [3]: the streak that best takes the render to the photo, and the share of the error that it explains.

    The images are mosaics [3, h, w], and the weights [h, w]. A streak b multiplies the spectrum by sinc(f . b).
    The render may be softer or sharper than the photo in all directions alike, which is fitted too and is no streak.
    """
    streaks, transfers, radii_squared, window = _candidates(render.device)
    grey = torch.stack([render.mean(0), photo.mean(0), weights])
    patches = grey.unfold(1, PATCH, PATCH).unfold(2, PATCH, PATCH).flatten(1, 2)
    images, counts = patches[:2], patches[2].amin((1, 2))
    spectra = torch.fft.rfft2((images - images.mean((2, 3), keepdim=True)) * window).flatten(2)
    rendered, wanted = spectra * (radii_squared > _LOWEST_FREQUENCY**2)
    # A patch that fits badly anyway, such as one with a passer-by, has little say.
    errors = (rendered - wanted).abs().square().sum(1)
    counts = counts / (errors + errors.median() + 1e-9)
    power, cross, total = (
        counts @ (a * b.conj()).real for a, b in ((rendered, rendered), (wanted, rendered), (wanted, wanted))
    )

    basis = torch.stack([transfers, transfers * radii_squared], dim=1)
    matrices = (basis * power) @ basis.mT + 1e-12 * torch.eye(2, device=render.device)
    vectors = basis @ cross
    left = total.sum() - (torch.linalg.solve_ex(matrices, vectors).result * vectors).sum(1)
    best = left.argmin(keepdim=True)
    return torch.cat([streaks[best][0], 1 - left[best] / left[0].clamp(min=1e-12)])


@lru_cache(maxsize=2)
def _candidates(device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns streaks [S, 2], the first of no length, their spectra [S, F], |f|^2 [F], and a patch's window."""
    angles = torch.arange(_ANGLES) * math.pi / _ANGLES
    units = torch.stack([angles.cos(), angles.sin()], dim=1)
    streaks = torch.cat([torch.zeros(1, 2), *(length * units for length in _LENGTHS)])
    frequencies = torch.stack(
        torch.meshgrid(torch.fft.rfftfreq(PATCH), torch.fft.fftfreq(PATCH), indexing="xy")
    ).flatten(1)
    taper = torch.hann_window(PATCH + 2, periodic=False)[1:-1].sqrt()
    transfers, radii_squared = (streaks @ frequencies).sinc(), frequencies.square().sum(0)
    return streaks.to(device), transfers.to(device), radii_squared.to(device), taper.outer(taper).to(device)


@lru_cache(maxsize=16)
def _block_pixels(height: int, width: int, corner: int, device: torch.device) -> Tensor:
    """[H * W] the flat index of the pixel that stands for each one's block."""
    rows, columns = (
        (torch.arange(count, device=device) // 2 * 2 + offset).clamp(max=count - 1)
        for count, offset in zip((height, width), divmod(corner, 2), strict=True)
    )
    return (rows[:, None] * width + columns).flatten()


@lru_cache(maxsize=16)
def _block_times(height: int, width: int, device: torch.device) -> Tensor:
    """[H, W] where on the streak each ray lies, from -1/2 to 1/2. Half a block, at an odd edge, has its mean at 0."""
    rows, columns = (torch.arange(count, device=device) % 2 - 0.5 for count in (height, width))
    rows[height // 2 * 2 :] = 0
    columns[width // 2 * 2 :] = 0
    return rows[:, None] / 2 + columns / 4
