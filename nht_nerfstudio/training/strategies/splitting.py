"""What the strategies that split share: primitives that show little give way to the children of others."""

import math
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.training.strategies import ops
from nht_nerfstudio.training.strategies.base import Round, Strategy

# A primitive is pruned if it is fainter than this, or if it shows less than this share of what the mean one shows.
_DEAD_OPACITY = 0.02
_IDLE_SHARE = 0.005
# One round splits at most this share of the living primitives.
_MOST_SPLIT = 0.5


class SplittingStrategy(Strategy):
    """Draws the primitives to split without replacement. A subclass says with what chances."""

    # A few large rounds reach the cap by the middle of the run. Splitting places primitives, so they need no noise.
    settings: ClassVar[dict[str, float]] = {
        "refine_start": 0.04,
        "refine_stop": 0.75,
        "refine_every": 0.05,
        "growth": 1.0,
        "full_at": 0.5,
        "noise": 0.0,
        "cut_triangles_from": 200.0,
        "clone_shift": 0.25,
    }
    inherit_moments = False
    """Whether children go on with their parent's Adam moments."""

    @abstractmethod
    def split_chances(self, step: int) -> Tensor:
        """Returns [N] numbers to which each primitive's chance of being split is proportional."""

    def densify(self, this_round: Round) -> None:
        alive = self._alive(this_round)
        if not alive.any():
            ops.revive_all(self.optimiser)
            return
        dead = (~alive).nonzero()[:, 0]
        room = len(dead) + max(0, this_round.target_count - len(alive))

        # The largest ratios of chance to an exponential draw are a weighted sample without replacement.
        chances = self.split_chances(this_round.step)
        draws = torch.empty(len(chances)).exponential_(generator=this_round.generator).to(chances)
        count = min(room, math.ceil(_MOST_SPLIT * alive.sum()))
        candidates = (chances / draws).where(alive, -1).topk(count).indices

        recipe = self.schedule.recipe
        options = SplitOptions(recipe.textured, cut_from=recipe.cut_triangles_from, clone_shift=recipe.clone_shift)
        sizes = self.stats.screen_sizes
        ops.split(self.optimiser, candidates, dead, room, sizes, options, this_round.generator, self.inherit_moments)

    def _alive(self, this_round: Round) -> Tensor:
        alive = self.primitives.finite_rows() & (self.primitives.opacities.sigmoid() > _DEAD_OPACITY)
        if this_round.saw_every_photo:
            alive &= self.stats.weights >= _IDLE_SHARE * self.stats.weights.mean()
        return alive
