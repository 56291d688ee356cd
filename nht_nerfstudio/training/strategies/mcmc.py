"""3DGS-MCMC (https://arxiv.org/abs/2404.09591), the paper's strategy: relocation of dead Gaussians, and growth.

The other half of the method, noise injection, is part of the optimiser's pass in csrc/core/update.h.
"""

import math

import torch
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.training.strategies import ops
from nht_nerfstudio.training.strategies.base import PUBLISHED_SETTINGS, Round, Strategy

MIN_OPACITY = 0.005
_MAX_OPACITY = 1 - 1e-7
# A Gaussian with more copies than this is relocated as if it had this many, as in gsplat.
_MAX_COPIES = 51


class MCMCStrategy(Strategy):
    """Moves dead Gaussians onto living ones, and adds new ones in the same way."""

    settings = PUBLISHED_SETTINGS

    def densify(self, this_round: Round) -> None:
        finite = self.primitives.finite_rows()
        alive = finite & (self.primitives.opacities.sigmoid() > MIN_OPACITY)
        if not alive.any():
            ops.revive_all(self.optimiser)
            return
        primitives = self.primitives.map(lambda tensor: tensor.clone())

        # Relocation. As in gsplat, it is the sources that lose their Adam moments.
        sources = _sample_sources(primitives, alive, int((~alive).sum()), this_round.generator)
        for tensor in primitives:
            tensor[~alive] = tensor[sources]
        loses_moments = ~finite
        loses_moments[sources] = True

        # Growth.
        additions = max(0, this_round.target_count - len(alive))
        sources = _sample_sources(primitives, torch.ones_like(alive), additions, this_round.generator)
        grown = primitives.joined(primitives.rows(sources))
        self.optimiser.replace(grown, torch.cat([loses_moments, loses_moments.new_ones(additions)]))


def compute_relocation(opacities: Tensor, copies: Tensor) -> tuple[Tensor, Tensor]:
    """3DGS-MCMC, equation 9: the opacity, and the factor on the scales, with which copies look like their source.

    So many coincident copies then have the source's alpha at the centre, and its integral of alpha along a line
    through the centre.
    """
    opacities = opacities.clamp(max=_MAX_OPACITY)
    copies = copies.clamp(max=_MAX_COPIES)
    new_opacities = (1 - (1 - opacities) ** (1 / copies.double())).clamp(min=MIN_OPACITY)
    term = -torch.ones_like(new_opacities)
    integral = torch.zeros_like(new_opacities)
    for k in range(1, _MAX_COPIES + 1):
        term = term * -new_opacities * (copies - k + 1) / k  # (-1)^(k - 1) * C(copies, k) * new_opacities^k
        integral += term / math.sqrt(k)
    return new_opacities, opacities / integral


def _sample_sources(primitives: Primitives, eligible: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draws `count` sources in proportion to opacity, and changes each in place as its number of copies requires."""
    opacities = primitives.opacities.sigmoid().double()
    # The sum is in integers, because a GPU's floating-point scan is not repeatable and all ranks must choose alike.
    cumulative = (opacities.where(eligible, 0) * 2**24).long().cumsum(0)
    draws = torch.rand(count, generator=generator, dtype=torch.float64).to(opacities.device) * cumulative[-1]
    sources = torch.searchsorted(cumulative, draws.long(), right=True)
    rows, times_drawn = sources.unique(return_counts=True)
    new_opacities, scale_factors = compute_relocation(opacities[rows], times_drawn + 1)
    primitives.opacities[rows] = new_opacities.logit().float()
    primitives.scales[rows] += scale_factors.log().float()[:, None]
    return sources
