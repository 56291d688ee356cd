"""The primitives that training starts from."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.render.primitives import SH_BASE, TRIANGLE, Primitives
from nht_nerfstudio.training.recipe import Recipe

_NEIGHBOURS = 3
_SPREAD, _COLOUR = 0.3, 2.0  # Of the random part of features that start from a colour, and of that colour's part.
_LOG_SHARPNESS = math.log(1.15)
_LONE_SPACING = 0.1  # Of a point with no neighbour, in scene units.


def initial_primitives(
    points: Tensor, colours: Tensor, recipe: Recipe, unit: float, generator: torch.Generator
) -> Primitives:
    """Round primitives on the distinct `points`, or on as many of them as the cap allows. `colours` are from 0 to 1."""
    distinct = torch.from_numpy(np.unique(points.float().cpu().numpy(), axis=0, return_index=True)[1])
    chosen = distinct[torch.randperm(len(distinct), generator=generator)[: recipe.max_primitives]]
    means, count = points.float().cpu()[chosen], len(chosen)
    sizes = recipe.initial_scale * _spacing(means, unit)
    quats = torch.rand(count, 4, generator=generator)
    opacities = torch.full((count,), recipe.initial_opacity).logit()
    features = _features(colours[chosen], recipe, generator)
    if recipe.kind is not TRIANGLE:
        return Primitives(means, quats, sizes.log()[:, None].repeat(1, recipe.kind.widths[2]), opacities, features)
    turns = torch.linalg.qr(torch.randn(count, 3, 3, generator=generator)).Q
    corners = means[:, None] + sizes[:, None, None] * (torch.eye(3) - 1 / 3) * math.sqrt(1.5) @ turns
    return Primitives(corners.flatten(1), quats[:, :0], torch.full((count, 1), _LOG_SHARPNESS), opacities, features)


def _spacing(points: Tensor, unit: float) -> Tensor:
    if len(points) < 2:
        return torch.full((len(points),), _LONE_SPACING * unit)
    neighbours = range(2, 2 + min(_NEIGHBOURS, len(points) - 1))
    distances = KDTree(points.numpy()).query(points.numpy(), k=list(neighbours))[0]
    return torch.from_numpy(distances).square().mean(1).sqrt().float()


def _features(colours: Tensor, recipe: Recipe, generator: torch.Generator) -> Tensor:
    if not recipe.textured:
        return functional.pad((colours - 0.5) / SH_BASE, (0, recipe.num_features - 3))
    features = (torch.rand(len(colours), recipe.num_features, generator=generator) - 0.5) * math.pi
    if recipe.seed_colors:
        mix = torch.randn(3, recipe.latents, generator=generator) * _COLOUR
        features = _SPREAD * features + ((colours - 0.5) @ mix).repeat(1, recipe.kind.vertices)
    return features
