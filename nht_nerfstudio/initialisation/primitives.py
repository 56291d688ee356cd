"""The primitives that training starts from: one on each seed point, as in 3DGS (https://arxiv.org/abs/2308.04079)."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import quats_from_z
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training.recipe import Recipe

_NEIGHBOURS = 3
_PLANE_NEIGHBOURS = 12
# Features that start from a colour are a random part and a random linear map of that colour, with these gains.
_RANDOM_GAIN = 0.3
_COLOUR_GAIN = 2.0
# A point with no neighbour is taken to be this far from one, in scene units.
_LONE_SPACING = 0.1


def distinct_points(points: Points, most: int, generator: torch.Generator) -> Points:
    """Drops repeated points, and takes a random sample of the rest if there are too many."""
    distinct = torch.from_numpy(np.unique(points.positions.numpy(), axis=0, return_index=True)[1])
    return points.rows(distinct[torch.randperm(len(distinct), generator=generator)[:most]])


def initial_primitives(points: Points, recipe: Recipe, unit: float, generator: torch.Generator) -> Primitives:
    """Puts a primitive on each of the points, which must be distinct."""
    centres = points.positions
    sizes = recipe.initial_scale * _spacing(centres, unit)
    quats = torch.rand(len(centres), 4, generator=generator)
    opacities = torch.full((len(centres),), recipe.initial_opacity).logit()
    features = _features(points.colours, recipe, generator)
    if recipe.start_flat and len(centres) > _PLANE_NEIGHBOURS:
        geometry = recipe.kind.flat_geometry(centres, sizes, _tangent_frames(centres))
    else:
        geometry = recipe.kind.round_geometry(centres, sizes, quats, generator)
    return Primitives(recipe.kind, *geometry, opacities, features)


def _tangent_frames(points: Tensor) -> Tensor:
    """[N, 3] -> [N, 4]: quaternions that turn the z axis onto the normal of each point's neighbourhood."""
    _, nearest = KDTree(points.numpy()).query(points.numpy(), k=_PLANE_NEIGHBOURS)
    offsets = points[nearest] - points[nearest].mean(1, keepdim=True)
    normals = torch.linalg.eigh(offsets.mT @ offsets).eigenvectors[..., 0]
    return functional.normalize(quats_from_z(normals.where(normals[:, 2:] >= 0, -normals)))


def _spacing(points: Tensor, unit: float) -> Tensor:
    """Returns each point's root mean square distance from its nearest neighbours."""
    if len(points) < 2:
        return torch.full((len(points),), _LONE_SPACING * unit)
    ranks = range(2, 2 + min(_NEIGHBOURS, len(points) - 1))  # The nearest point of all is the point itself.
    distances, _ = KDTree(points.numpy()).query(points.numpy(), k=list(ranks))
    return torch.from_numpy(distances).square().mean(1).sqrt().float()


def _features(colours: Tensor, recipe: Recipe, generator: torch.Generator) -> Tensor:
    if not recipe.textured:
        return functional.pad((colours - 0.5) / SH_BASE, (0, recipe.num_features - 3))
    features = (torch.rand(len(colours), recipe.num_features, generator=generator) - 0.5) * math.pi
    if recipe.seed_colors:
        latents_from_colour = torch.randn(3, recipe.latents, generator=generator) * _COLOUR_GAIN
        latents = (colours - 0.5) @ latents_from_colour
        features = _RANDOM_GAIN * features + latents.repeat(1, recipe.kind.vertices)
    return features
