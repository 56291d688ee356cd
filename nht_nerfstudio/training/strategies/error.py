"""Splitting by error: each pixel's error is shared out among its primitives, and those with the most are split.

The score is that of Revising Densification in Gaussian Splatting (https://arxiv.org/abs/2404.06109).
"""

from torch import Tensor

from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.strategies.splitting import SplittingStrategy


class ErrorStrategy(SplittingStrategy):
    def pixel_errors(self, render: Render, target: Target) -> Tensor:
        return (render.colours.detach() - target.colours).abs().sum(0)

    def split_chances(self, step: int) -> Tensor:
        return self.stats.errors
