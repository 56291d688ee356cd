"""The course of a fit: the mesh grows to what the budget holds, then its positions settle, then its features."""

import math
from collections.abc import Iterator

from torch import Tensor

from nht_nerfstudio.image import nhti, refine
from nht_nerfstudio.image.budget import Rounding, capacity, set_prices, spare_bytes
from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.recipe import Recipe
from nht_nerfstudio.image.spacing import lattice_for, respace
from nht_nerfstudio.image.state import State
from nht_nerfstudio.image.tone import Tone

_BITS_PER_VERTEX = 16  # A first guess. From the first refinement on, it is measured.
_STEPS_PER_EVENT = 8  # At least, so that a short run is not all refinement.
_SMALLEST_FRAME = 96  # Bytes.
_RESPACINGS, _SNAPS, _ROUNDS = 4, 8, 16


class Fit:
    """Iterating over it takes the recipe's steps. `data` is then the file, of at most `budget` bytes."""

    def __init__(self, target: Tensor, tone: Tone, budget: int, recipe: Recipe) -> None:
        height, width = target.shape[1:]
        lattice = lattice_for(width, height, recipe.spacing * math.sqrt(width * height / (8 * budget)))
        decoder = _decoder_for(tone, recipe)
        self._tone, self._budget, self._recipe = tone, budget, recipe
        self._refinements = self._spread(recipe.refinements, 0, recipe.refine_until)
        self._respacings = self._spread(_RESPACINGS, 0, recipe.respace_until)
        self._snaps = self._spread(_SNAPS, recipe.snap_from, recipe.snap_until)
        self._rounds = self._spread(_ROUNDS, recipe.round_from, recipe.round_until)
        self._rounding: Rounding | None = None
        share = max(recipe.start_share, (1 + recipe.growth) ** (1 - len(self._refinements)))
        vertices = min(8 * spare_bytes(budget, decoder) / _BITS_PER_VERTEX, width * height / 4, nhti.MAX_VERTICES)
        self.state = State(target, lattice, decoder, max(4, int(share * vertices)), recipe)

    @property
    def data(self) -> bytes:
        assert self._rounding is not None
        return self._rounding.data

    def __iter__(self) -> Iterator[int]:
        recipe, state = self._recipe, self.state
        for step in range(1, recipe.steps + 1):
            late = max(0.0, (step / recipe.steps - recipe.decay_from) / (1 - recipe.decay_from))
            state.step(recipe.last_rate**late)
            if step in self._respacings:
                respace(state)
            if step in self._refinements:
                self._refine(1 - self._refinements[step])
            elif step / recipe.steps < recipe.snap_until and step % recipe.remesh_every == 0:
                state.remesh()
            if step in self._snaps:
                state.snap(self._snaps[step])
            if recipe.snap_from < step / recipe.steps < recipe.round_from and step % recipe.try_every == 0:
                refine.try_moves(state)
            if step in self._rounds:
                self._rounding = self._rounding or self._start_rounding()
                self._rounding.settle(self._rounds[step])
            yield step

    def _spread(self, count: int, start: float, end: float) -> dict[int, float]:
        """The steps of up to so many events, each with the share of them that is then done."""
        steps = self._recipe.steps
        count = max(1, min(count, int((end - start) * steps / _STEPS_PER_EVENT)))
        shares = [(index + 1) / count for index in range(count)]
        return {math.ceil(steps * (start + share * (end - start))): share for share in shares}

    def _refine(self, share_left: float) -> None:
        """Grows or shrinks towards the budget. Once there, it trades the least useful vertices for new ones."""
        recipe, state = self._recipe, self.state
        state.rearrange()
        set_prices(state, self._budget)
        count = len(state.mesh)
        wanted = min(capacity(state, self._tone, self._budget), math.ceil(count * (1 + recipe.growth)))
        added = max(wanted - count, int(recipe.churn * math.sqrt(share_left) * count))
        refine.prune(state, count + added - wanted)
        refine.densify(state, wanted - len(state.mesh))
        set_prices(state, self._budget)

    def _start_rounding(self) -> Rounding:
        while not (rounding := Rounding(self.state, self._tone, self._budget)).fits:
            assert len(self.state.mesh) > 4, "the budget is under smallest_file()"
            refine.prune(self.state, 1 + len(self.state.mesh) // 8)
        return rounding


def smallest_file(tone: Tone) -> int:
    """A budget in which the four corners alone always fit."""
    return nhti.fixed_size(_decoder_for(tone, Recipe())) + _SMALLEST_FRAME


def _decoder_for(tone: Tone, recipe: Recipe) -> Decoder:
    return Decoder(tone.fitted_channels, recipe.width, recipe.layers, tone.fitted_channels)
