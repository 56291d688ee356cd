"""Splitting by squared error, which is what PSNR counts. This is the strategy of the default recipes."""

from torch import Tensor

from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.strategies import ops
from nht_nerfstudio.training.strategies.base import Round
from nht_nerfstudio.training.strategies.splitting import SplittingStrategy

# A primitive's chance of being split grows as this power of its error, so that few draws go to those that fit well.
_GREED = 2.0
# The error is divided by this power of the primitive's weight in the pictures. With 0, the large and the often seen
# would take the whole budget, and with 1, those that hardly show.
_WEIGHT_POWER = 0.4


class SquaredErrorStrategy(SplittingStrategy):
    # With no moments, Adam's first steps are several times too long, and shake up what the parent had learnt.
    inherit_moments = True

    def densify(self, this_round: Round) -> None:
        super().densify(this_round)
        ops.gather_neighbours(self.optimiser)

    def pixel_errors(self, render: Render, target: Target) -> Tensor:
        return (render.colours.detach() - target.colours).square().sum(0)

    def split_chances(self, step: int) -> Tensor:
        return (self.stats.errors / (self.stats.weights + 1e-3) ** _WEIGHT_POWER) ** _GREED
