"""3DGS-MCMC: dead primitives move onto live ones, and new ones are added the same way. The optimiser adds the noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.render.primitives import Primitives

MIN_OPACITY = 0.005
_MAX_COPIES = 51  # Beyond this many, the split is computed as for this many.
_MAX_OPACITY = 1 - 1e-7


class Refinement(NamedTuple):
    primitives: Primitives
    """Rows keep their places, and new ones follow."""
    fresh: Tensor
    """[N] the rows whose optimiser moments must be zeroed."""


def refine(primitives: Primitives, count: int, generator: torch.Generator) -> Refinement:
    """Relocates the dead, then grows to `count` primitives. With none alive, all are brought back to life."""
    sound = sound_rows(primitives)
    alive = sound & (primitives.opacities.sigmoid() > MIN_OPACITY)
    if not alive.any():
        return revived(primitives)

    primitives, fresh = Primitives(*(tensor.detach().clone() for tensor in primitives)), torch.zeros_like(alive)
    sources = _split(primitives, alive, int((~alive).sum()), generator)
    for tensor in primitives:
        tensor[~alive] = tensor[sources]
    fresh[sources] = True
    fresh |= ~sound

    sources = _split(primitives, torch.ones_like(alive), max(0, count - len(alive)), generator)
    grown = Primitives(*(torch.cat([tensor, tensor[sources]]) for tensor in primitives))
    return Refinement(grown, torch.cat([fresh, fresh.new_ones(len(sources))]))


def sound_rows(primitives: Primitives) -> Tensor:
    """[N] whether all of a primitive is finite."""
    return torch.stack([tensor.unsqueeze(-1).flatten(1).isfinite().all(1) for tensor in primitives]).all(0)


def revived(primitives: Primitives) -> Refinement:
    """All of them, finite and half opaque."""
    mended = Primitives(*(tensor.nan_to_num(0, 0, 0) for tensor in primitives))
    mended.opacities.zero_()
    return Refinement(mended, torch.ones_like(mended.opacities, dtype=torch.bool))


def _split(primitives: Primitives, eligible: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draws `count` sources in proportion to opacity, and thins each in place to share its look with its copies."""
    opacities = primitives.opacities.sigmoid().double()
    # In integers, since a GPU's floating-point scan is not repeatable and every rank must make the same choice.
    cumulative = (opacities.where(eligible, 0) * 2**24).long().cumsum(0)
    draws = torch.rand(count, generator=generator, dtype=torch.float64).to(opacities.device) * cumulative[-1]
    sources = torch.searchsorted(cumulative, draws.long(), right=True)
    rows, copies = sources.unique(return_counts=True)
    thinned, shrink = shared_look(opacities[rows], copies + 1)
    primitives.opacities[rows] = thinned.logit().float()
    primitives.scales[rows] += shrink.log().float()[:, None]
    return sources


def shared_look(opacities: Tensor, copies: Tensor) -> tuple[Tensor, Tensor]:
    """The opacity, and the factor on the scales, with which so many coincident copies look like the one.

    They then have the same alpha at the centre, and the same integral of alpha along a line through it.
    """
    opacities, copies = opacities.clamp(max=_MAX_OPACITY), copies.clamp(max=_MAX_COPIES)
    thinned = (1 - (1 - opacities) ** (1 / copies.double())).clamp(min=MIN_OPACITY)
    term, integral = -torch.ones_like(thinned), torch.zeros_like(thinned)
    for k in range(1, _MAX_COPIES + 1):
        term = term * -thinned * (copies - k + 1) / k  # (-1)^(k - 1) * C(copies, k) * thinned^k
        integral += term / math.sqrt(k)
    return thinned, opacities / integral
