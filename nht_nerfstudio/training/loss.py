"""The loss of one photo: NHT (https://arxiv.org/abs/2604.01204), equation 5.

The two regularisers of that equation depend on no photo. The optimiser adds their gradients (csrc/core/update.h).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.training.example import Target
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe

# This keeps the root mean square error's gradient finite for a perfect render.
_MIN_SQUARED_ERROR = 1e-6


class Loss(NamedTuple):
    terms: dict[str, Tensor]
    """The weighted terms, by the names under which they are logged."""
    psnr: Tensor

    @property
    def total(self) -> Tensor:
        return torch.stack(list(self.terms.values())).sum()

    def detached(self) -> "Loss":
        return Loss({name: term.detach() for name, term in self.terms.items()}, self.psnr)


def photo_loss(render: Render, target: Target, recipe: Recipe) -> Loss:
    """Returns L1 and D-SSIM, and whichever losses on errors and coverage the recipe adds."""
    comparison = compare(render.colours, target.colours, target.weights, recipe.ssim_weight)
    terms = {"image": comparison.loss}
    if recipe.rmse_weight:
        terms["rmse"] = recipe.rmse_weight * (comparison.mse + _MIN_SQUARED_ERROR).sqrt()
    if weight := coverage_weight(target, recipe):
        gaps = 1 - render.accumulation if target.cover is None else (render.accumulation - target.cover).abs()
        terms["coverage"] = weight * target.mean(gaps)
    return Loss(terms, comparison.psnr)


def coverage_weight(target: Target, recipe: Recipe) -> float:
    return recipe.coverage_weight if target.alpha is None else recipe.alpha_weight
