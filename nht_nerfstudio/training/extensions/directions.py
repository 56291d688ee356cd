"""A prior on view dependence, so that colours stay right from directions that no photo has.

Left alone, the decoder extrapolates wildly there. So each step decodes a few of its pixels again from random
directions, and holds them weakly to their present colour. Where photos show a direction, they outweigh the prior.

Empty space shows where no photo looked. Round a subject it is held likewise, to the colour of the background.
"""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.decoder.network import Directions
from nht_nerfstudio.render.step_args import DirectionTerm
from nht_nerfstudio.scene.decoder import DIRECTION_SCALE, view_directions
from nht_nerfstudio.training.example import upload
from nht_nerfstudio.training.extensions.base import Batch, Extension, NativeParts
from nht_nerfstudio.training.extensions.steady_exposure import SteadyExposure
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.randomness import Stream, generator_for
from nht_nerfstudio.training.schedule import Schedule

_PIXELS = 512
_EMPTY_PIXELS = 64
_STEPS_PER_DRAW = 32
# A photo says what empty space looks like if its background fills this share of it.
_MIN_BACKGROUND_SHARE = 0.35
# While exposures that vary widely are first measured, the prior is far stronger, or the decoder would explain them
# by the direction of view. The extra weight falls linearly to nothing at this share of the run.
_EARLY_FACTOR = 20.0
_EARLY_SHARE = 0.1


class DirectionPrior(Extension):
    """`decoder` is the leaf that holds the decoder's weights. Only they get a gradient.

    csrc/cpu/step.cpp has the same loss for the native step.
    """

    is_native = True

    def __init__(self, schedule: Schedule, decoder: Tensor, seed: int, exposure: SteadyExposure | None) -> None:
        super().__init__()
        self._recipe = schedule.recipe
        self._early_steps = _EARLY_SHARE * schedule.steps
        self._decoder = decoder
        self._seed = seed
        self._exposure = exposure
        self._unturned = upload(DIRECTION_SCALE * torch.eye(4)[:3], decoder.device)

    def add_native_parts(self, parts: NativeParts, batch: Batch, with_rays: bool) -> NativeParts:
        return parts._replace(directions=self._term(batch))

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        assert render.harmonics is not None
        term = self._term(batch)
        device = self._decoder.device
        pixels = upload(term.draws, device) % render.accumulation.numel()
        anywhere = upload(term.anywhere, device)
        harmonics = render.harmonics.detach().flatten(1).index_select(1, pixels)

        network = self._recipe.network
        own = view_directions(self._recipe, render.view)
        with torch.no_grad():
            own = own._replace(vectors=own.vectors.index_select(1, pixels))
            present = run_network(network, self._decoder, harmonics, own).colours
        elsewhere = run_network(network, self._decoder, harmonics, Directions(anywhere, term.unturned)).colours
        terms = {"directions": term.weight * functional.l1_loss(elsewhere, present)}

        if term.empty_colour is not None:
            nothing = harmonics.new_zeros(len(harmonics), term.empty_count)
            directions = Directions(anywhere[:, : term.empty_count].contiguous(), term.unturned)
            empty = run_network(network, self._decoder, nothing, directions).colours
            terms["empty space"] = term.empty_weight * (empty - upload(term.empty_colour, device)[:, None]).abs().mean()
        return terms

    def _term(self, batch: Batch) -> DirectionTerm:
        weight = self._recipe.direction_weight
        if self._exposure is not None and self._exposure.varies_widely:
            weight *= 1 + _EARLY_FACTOR * max(0.0, 1 - batch.step / self._early_steps)
        depth = batch.example.depth
        far_colour = depth.far_colour if depth is not None and depth.far_share >= _MIN_BACKGROUND_SHARE else None
        stretch, place = divmod(batch.step, _STEPS_PER_DRAW)
        draws, anywhere = _random_samples(self._seed, stretch)[place]
        return DirectionTerm(
            draws, anywhere, self._unturned, weight, far_colour, _EMPTY_PIXELS, self._recipe.direction_weight
        )


@lru_cache(maxsize=1)
def _random_samples(seed: int, stretch: int) -> list[tuple[Tensor, Tensor]]:
    """Returns the draws and the directions for each step of a stretch. Drawing them step by step costs more."""
    generator = generator_for(seed, stretch, Stream.DIRECTIONS)
    draws = torch.randint(2**31 - 1, (_STEPS_PER_DRAW, _PIXELS), generator=generator, dtype=torch.int32)
    vectors = torch.randn(_STEPS_PER_DRAW, 3, _PIXELS, generator=generator)
    anywhere = vectors * vectors.square().sum(1, keepdim=True).clamp_(min=1e-24).rsqrt_()
    return list(zip(draws, anywhere, strict=True))
