"""Where a fit starts: vertices where the edges are, with the colours' principal components as their latents."""

import cv2
import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.mesh import Lattice

_FLOOR = 0.2  # Of the mean edge strength, which every pixel gets besides its own.
_PIXELS_PER_VERTEX = 16  # At most, in the reduced picture.
_RADIANS_PER_LEVEL = 1.0  # A latent's change for a change of 1 in the picture.
_COLOURS, _DECODER_STEPS, _DECODER_RATE = 1024, 300, 0.01


def edge_aware_positions(target: Tensor, lattice: Lattice, count: int, generator: torch.Generator) -> Tensor:
    """[count, 2]: the corners, some vertices on the border, and the rest drawn by the Sobel magnitude."""
    extent = torch.tensor(lattice.extent, dtype=torch.float32)
    along = ((count * extent / extent.flip(0)).sqrt() / 2).clamp(1, count // 4).int().tolist()
    x, y = (torch.linspace(0, side, parts + 1) for side, parts in zip(lattice.extent, along, strict=True))
    border = torch.cat([torch.cartesian_prod(x, y[[0, -1]]), torch.cartesian_prod(x[[0, -1]], y[1:-1])])

    shrink = min(1.0, (_PIXELS_PER_VERTEX * count / (lattice.width * lattice.height)) ** 0.5)
    size = max(1, round(lattice.width * shrink)), max(1, round(lattice.height * shrink))
    strength = np.zeros(size[::-1])
    for plane in target.cpu().numpy():
        small = cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
        strength += np.hypot(cv2.Sobel(small, -1, 1, 0), cv2.Sobel(small, -1, 0, 1))
    totals = torch.from_numpy((strength + _FLOOR * strength.mean() + 1e-6).cumsum())
    draws = torch.rand(count - len(border), 3, generator=generator)
    cells = torch.searchsorted(totals, draws[:, 2] * totals[-1]).clamp(max=len(totals) - 1)
    inner = torch.stack([cells % size[0], cells // size[0]], 1) + draws[:, :2]
    return torch.cat([border, inner * extent / torch.tensor(size)])


def colours_at(target: Tensor, lattice: Lattice, positions: Tensor) -> Tensor:
    """[V, channels] of the pixels that the positions are in."""
    x, y = (positions / positions.new_tensor(lattice.units_per_pixel)).long().T.to(target.device)
    return target[:, y.clamp(max=lattice.height - 1), x.clamp(max=lattice.width - 1)].T


def first_latents(colours: Tensor, decoder: Decoder, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Features [V, latents] for `colours` [V, channels], and weights that decode such features to such colours."""
    mean = colours.mean(0)
    axes = torch.linalg.eigh((colours - mean).T @ (colours - mean)).eigenvectors.flip(1)
    to_latents = axes * _RADIANS_PER_LEVEL
    weights = decoder.initial_weights(generator).to(colours.device).requires_grad_()
    # Scattered, so that the decoder answers to every latent even if the picture is nearly grey.
    shown = colours[torch.randint(len(colours), (_COLOURS,), generator=generator)]
    shown = shown + 0.05 * torch.randn(shown.shape, generator=generator).to(shown)
    field, moments = ((shown - mean) @ to_latents).T.contiguous(), weights.new_zeros(2, len(weights))
    for step in range(_DECODER_STEPS):
        (gradient,) = torch.autograd.grad((decoder(weights, field) - shown.T).square().sum(), weights)
        weights.data -= _DECODER_RATE * (1 - step / _DECODER_STEPS) * adam_direction(moments, gradient, 0.9)
    return (colours - mean) @ to_latents, weights.detach()


def adam_direction(moments: Tensor, gradient: Tensor, momentum: float) -> Tensor:
    """Updates both moments. There is no bias correction, so that vertices of any age can share a tensor."""
    moments[0].lerp_(gradient, 1 - momentum)
    moments[1].lerp_(gradient.square(), 0.02)
    return moments[0] / moments[1].sqrt().add_(1e-12)
