"""Turning a fit into a file of a given size: what a bit is worth, how coarse the steps are, and the rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.image import nhti
from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.features import LAST_CODE, Quantiser, coding_order, quantise
from nht_nerfstudio.image.mesh import Mesh
from nht_nerfstudio.image.state import State, lattice_order
from nht_nerfstudio.image.tone import Tone

_PROBE = 0.02  # Radians, for the decoder's response to a latent.
_HEADROOM = 0.05  # Of each latent's range, left at both ends for the training that is still to come.


class Draft(NamedTuple):
    stored: nhti.Stored
    size: int
    codes: Tensor


class Packer:
    """Makes files of a fit, with its vertices at the nearest lattice points as they are now."""

    def __init__(self, state: State, tone: Tone) -> None:
        self.state, self.tone = state, tone
        self.rows, self.distances = lattice_order(state.positions)
        self.mesh = Mesh(state.positions[self.rows].round().int().cpu())
        self.set_coarseness(1.0)

    def set_coarseness(self, factor: float) -> None:
        features = self.state.features.cpu().numpy()
        low, high = features.min(0), features.max(0)
        margin = _HEADROOM * (high - low) + 1e-3
        scales = (high - low + 2 * margin) / LAST_CODE
        coarseness = factor * step_areas(self.state).cpu().double().numpy() / scales**2
        self.quantiser = Quantiser(low - margin, scales, coarseness.clip(0, 2**32 - 1).astype(np.uint32))
        self.steps = self.quantiser.steps(self.mesh)

    def draft(self, dead_zones: Tensor | float) -> Draft:
        state = self.state
        wanted = self.quantiser.codes(state.features[self.rows])
        codes, residuals = quantise(self.mesh, self.steps, wanted, torch.ones_like(wanted) * dead_zones)
        parts = self.tone, state.lattice, state.decoder, state.weights, self.quantiser, self.distances.numpy()
        stored = nhti.Stored(*parts, residuals)
        return Draft(stored, len(nhti.pack(stored)), codes)


def spare_bytes(budget: int, decoder: Decoder) -> int:
    """What the budget leaves for the vertices."""
    return budget - nhti.fixed_size(decoder)


def capacity(state: State, tone: Tone, budget: int) -> int:
    """How many vertices the budget holds, at what each takes now."""
    used = spare_bytes(Packer(state, tone).draft(state.recipe.dead_zone).size, state.decoder)
    return max(4, min(int(len(state.mesh) * spare_bytes(budget, state.decoder) / used), nhti.MAX_VERTICES))


def step_areas(state: State) -> Tensor:
    """[latents] the best squared step times twice the area of the vertex's triangles.

    Halving a step costs one bit, and takes three quarters off an error of step^2 / 12 on a sixth of that area.
    """
    field = state.features[:: 1 + len(state.values) // 4096].T
    nudges = _PROBE / 2 * torch.eye(len(field), device=field.device)[:, :, None]
    responses = [
        state.decoder(state.weights, field + nudge) - state.decoder(state.weights, field - nudge) for nudge in nudges
    ]
    gains = torch.stack(responses).square().sum(1).mean(1) / _PROBE**2
    units = math.prod(state.lattice.units_per_pixel)
    return state.recipe.coarseness * 72 / math.log(2) * state.bit_price * units / (gains + 1e-6)


def set_prices(state: State, budget: int) -> None:
    """Near any rate, the error falls by about as many per cent as the file grows."""
    state.bit_price = max(state.squared_error, 1e-12) / (8 * budget)
    areas = state.mesh.stars.clamp(min=1) / 64**2
    state.widths = (step_areas(state) / areas[:, None]).sqrt().clamp(1e-4, 1.0)


class Rounding:
    """Settles the features on their codes, a few at a time in the order of coding, so that the rest can make up for it.

    If it `fits` at the start, then `data` is always within the budget. The positions must be on the lattice.
    """

    def __init__(self, state: State, tone: Tone, budget: int) -> None:
        self._state, self._budget, self._packer = state, budget, Packer(state, tone)
        self._order, self._settled = coding_order(len(state.values)).long(), 0

        def at_coarseness(exponent: float) -> Draft:
            self._packer.set_coarseness(2.0**exponent)
            return self._packer.draft(state.recipe.dead_zone)

        self.exponent, self._draft = self._least_that_fits(at_coarseness, -8.0, 24.0, 10)
        self._packer.set_coarseness(2.0**self.exponent)
        state.widths = (self._packer.steps * torch.tensor(self._packer.quantiser.scales)).to(state.values.device)

    @property
    def fits(self) -> bool:
        return self._draft.size <= self._budget

    @property
    def data(self) -> bytes:
        """With the weights as they are now, which take the same room whatever they are."""
        return nhti.pack(self._draft.stored._replace(weights=self._state.weights))

    def settle(self, share: float) -> None:
        """Up to this share of the vertices. The dead zone of those that are left keeps the file within its budget."""
        state, packer = self._state, self._packer
        free = state.free[:, 2:].cpu()
        self.zone, draft = self._least_that_fits(lambda zone: packer.draft(free * zone), 0.0, 0.8, 6)
        if draft.size <= self._budget:
            self._draft = draft
        rows = self._order[self._settled : round(share * len(self._order))]
        self._settled += len(rows)
        state.features[rows] = packer.quantiser.features(self._draft.codes[rows]).to(state.values.device)
        state.free[rows] = 0

    def _least_that_fits(
        self, make: Callable[[float], Draft], low: float, high: float, halvings: int
    ) -> tuple[float, Draft]:
        best = None
        for _ in range(halvings):
            middle = (low + high) / 2
            draft = make(middle)
            if draft.size <= self._budget:
                high, best = middle, draft
            else:
                low = middle
        return high, best or make(high)
