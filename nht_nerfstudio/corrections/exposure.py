"""A photo's exposure: photo = scene * exp(log gain + vignette * radial profile) + offset, clipped at white.

The colours are the photo's own, with their gamma. A gain in linear light is a gain there too.
An exposure is a vector of five: the log gains of red, green and blue, the offset, and the vignette.
"""

from functools import lru_cache

import torch
from torch import Tensor

from nht_nerfstudio.corrections.cells import cell_means, picture_coordinates
from nht_nerfstudio.corrections.least_squares import damped_solve

EXPOSURE_SIZE = 5
GAINS, OFFSET, VIGNETTE = slice(0, 3), 3, 4
GAMMA = 2.2
WHITE = 250 / 255
"""From this value on, a photo's channel may have been clipped."""

_REWEIGHTINGS = 2
# A cell whose error is this many times the mean error counts half.
_OUTLIER = 1.5


def exposed(colours: Tensor, exposure: Tensor, cover: Tensor | None = None) -> Tensor:
    """Returns what a photo shows of the scene's colours [3, H, W]. Where `cover` [H, W] is 0, they stay as they are."""
    changed = colours * _gains(exposure, colours) + exposure[OFFSET]
    return changed if cover is None else colours.lerp(changed, cover)


def steadied(photo: Tensor, exposure: Tensor, cover: Tensor | None = None) -> Tensor:
    """Undoes `exposed`."""
    changed = (photo - exposure[OFFSET]) / _gains(exposure, photo)
    return changed if cover is None else photo.lerp(changed, cover)


def exposure_equations(render: Tensor, photo: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the normal equations, [5, 5] and [5], of the further exposure that takes the render to the photo.

    All three arguments are [3, H, W]. The fit is to the cells' means, and outliers are weighed down.
    The third result is the mean error that the fit leaves, as a share of the mean brightness.
    """
    profile = _radial_profile(*render.shape[1:], render.device)
    planes = torch.cat([weights, weights * render, weights * photo, profile[None]])
    shares, rendered, wanted, profile = cell_means(planes).flatten(1).split([3, 3, 3, 1])
    rendered, wanted = (sums / shares.clamp(min=1e-6) for sums in (rendered, wanted))
    by_gains = torch.eye(3, device=render.device)[..., None] * rendered
    jacobian = torch.cat([by_gains, torch.ones_like(rendered)[None], (rendered * profile)[None]]).flatten(1)
    residuals = (wanted - rendered).flatten()
    shares = shares.flatten()

    weighted = jacobian * shares
    for _ in range(_REWEIGHTINGS):
        errors = (residuals - damped_solve(weighted @ jacobian.T, weighted @ residuals, 1e-2) @ jacobian).abs()
        scale = _OUTLIER * (errors @ shares) / shares.sum().clamp(min=1e-6) + 1e-4
        weighted = jacobian * shares / (1 + (errors / scale).square())
    return weighted @ jacobian.T, weighted @ residuals, errors @ shares / (wanted.flatten() @ shares).clamp(min=1e-6)


def _gains(exposure: Tensor, like: Tensor) -> Tensor:
    falloff = (exposure[VIGNETTE] * _radial_profile(*like.shape[1:], like.device)).exp()
    return exposure[GAINS, None, None].exp() * falloff


@lru_cache(maxsize=16)
def _radial_profile(height: int, width: int, device: torch.device) -> Tensor:
    """[H, W] the squared radius, which is 1 in a corner, less its mean. So a vignette keeps the mean brightness."""
    across, down = picture_coordinates(height, width, device)
    return ((across * width).square() + (down * height).square()) / (height**2 + width**2) - 1 / 3
