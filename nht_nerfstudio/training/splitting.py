"""Refinement by splitting: primitives that show little give way to the parts of those that are drawn to split."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross
from torch.nn import functional

from nht_nerfstudio.render.primitives import TRIANGLE, Primitives
from nht_nerfstudio.training import triangles
from nht_nerfstudio.training.mcmc import Refinement, revived, sound_rows
from nht_nerfstudio.training.recipe import Recipe

_OFFSET = 0.7  # Of each half from the centre, in standard deviations.
_DEAD_OPACITY = 0.02
_IDLE_SHARE = 0.005  # Of the mean weight in the images.
_MOST_SPLIT = 0.5  # Of the living, at one refinement.


class Record(NamedTuple):
    """What the steps since the last refinement saw of each primitive. Each is [N]."""

    weights: Tensor
    """As in `Usage`, summed."""
    errors: Tensor
    """The same."""
    sizes: Tensor
    """The largest, in pixels. Only triangles keep this."""


def refine(
    primitives: Primitives,
    count: int,
    chances: Tensor,
    record: Record,
    seen_all: bool,
    recipe: Recipe,
    generator: torch.Generator,
) -> Refinement:
    """Replaces the dead, and grows towards `count` primitives.

    Args:
        primitives: Those before.
        count: How many there should be afterwards.
        chances: [N] to which a primitive's chance of being split is proportional.
        record: Of the latest steps.
        seen_all: Whether those covered the photos, so that a primitive that showed little is not needed.
        recipe: Of the run.
        generator: For the draws.
    """
    alive = sound_rows(primitives) & (primitives.opacities.sigmoid() > _DEAD_OPACITY)
    if seen_all:
        alive &= record.weights >= _IDLE_SHARE * record.weights.mean()
    if not alive.any():
        return revived(primitives)
    dead = (~alive).nonzero()[:, 0]
    room = len(dead) + max(0, count - len(alive))
    draws = torch.empty(len(chances)).exponential_(generator=generator).to(chances)
    sources = (chances / draws).where(alive, -1).topk(min(room, math.ceil(_MOST_SPLIT * alive.sum()))).indices

    parents = Primitives(*(tensor[sources] for tensor in primitives))
    if primitives.kind is TRIANGLE:
        used, heirs, others = triangles.divide(parents, record.sizes[sources], room, recipe, generator)
        sources = sources[used]
    else:
        heirs, others = (_half(parents, side * _OFFSET, recipe.textured) for side in (1, -1))

    added = torch.arange(len(alive), len(alive) + max(0, len(others.means) - len(dead)), device=dead.device)
    places = torch.cat([sources, dead[: len(others.means)], added])
    refined = Primitives(*(torch.cat([old, new[: len(added)]]) for old, new in zip(primitives, others, strict=True)))
    for tensor, *children in zip(refined, heirs, others, strict=True):
        tensor[places] = torch.cat(children)
    return Refinement(refined, torch.zeros_like(refined.opacities, dtype=torch.bool).index_fill_(0, places, True))


def _half(parents: Primitives, offset: float, textured: bool) -> Primitives:
    """One of two halves along the longest axis, which together have the parent's spread, mass and texture."""
    means, quats, scales, opacities, features = parents
    axes = scales.shape[1]
    longest = functional.one_hot(scales.argmax(1), axes).float()
    shrink = math.sqrt(1 - offset**2)
    stretch = 1 + (shrink - 1) * longest
    real, imaginary = functional.normalize(quats).split([1, 3], dim=1)
    step = functional.pad(offset * longest * scales.exp(), (0, 3 - axes))
    twist = 2 * cross(imaginary, step)
    thinned = 1 - (1 - opacities.sigmoid().clamp(max=0.99)) ** (1 / (2 * shrink))
    if textured:
        simplex = features.new_tensor(parents.kind.simplex)
        in_parent = offset * longest[:, None] + simplex * stretch[:, None]
        weights = (1 + in_parent @ simplex.T / axes) / len(simplex)
        features = (weights @ features.unflatten(1, (len(simplex), -1))).flatten(1)
    means = means + step + real * twist + cross(imaginary, twist)
    return Primitives(means, quats, scales + stretch.log(), thinned.logit(), features)
