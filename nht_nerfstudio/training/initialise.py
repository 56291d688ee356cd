"""The primitives that training starts from."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.training.recipe import Recipe

_NEIGHBOURS = 3
_LONE_SPACING = 0.1  # Of a point with no neighbour, in scene units.
_NEAREST, _FARTHEST = 0.3, 6.0  # Of made-up points from their camera, in scene units.


def initial_primitives(points: Tensor, recipe: Recipe, unit: float, generator: torch.Generator) -> Primitives:
    """Half-opaque spheres with random features on the distinct `points`, or on as many of them as the cap allows."""
    points = torch.from_numpy(np.unique(points.float().cpu().numpy(), axis=0))
    means = points[torch.randperm(len(points), generator=generator)[: recipe.max_primitives]]
    count = len(means)
    spacing = torch.full((count,), _LONE_SPACING * unit)
    if count > 1:
        neighbours = range(2, 2 + min(_NEIGHBOURS, count - 1))
        distances = KDTree(means.numpy()).query(means.numpy(), k=list(neighbours))[0]
        spacing = torch.from_numpy(distances).square().mean(1).sqrt().float()
    return Primitives(
        means=means,
        quats=torch.rand(count, 4, generator=generator),
        scales=(recipe.initial_scale * spacing).log()[:, None].repeat(1, 3),
        opacities=torch.zeros(count),
        features=(torch.rand(count, recipe.num_features, generator=generator) - 0.5) * math.pi,
    )


def points_in_view(views: Iterable[View], per_view: int, unit: float, generator: torch.Generator) -> Tensor:
    """Seed points for a capture that has none: on random rays of each view, evenly in the logarithm of distance."""
    points = []
    for view in views:
        lens, pose = view.lens, view.camera_to_world.cpu()
        pixels = torch.randint(lens.height * lens.width, (per_view,), generator=generator)
        distances = unit * _NEAREST * (_FARTHEST / _NEAREST) ** torch.rand(per_view, generator=generator)
        local = lens.directions.cpu().flatten(1)[:, pixels] * distances
        if lens.origins is not None:
            local += lens.origins.cpu().flatten(1)[:, pixels]
        points.append(local.T @ pose[:, :3].T + pose[:, 3])
    return torch.cat(points)
