"""The operations that strategies are made of. Each changes the primitives and Adam's moments together."""

import torch
from torch import Tensor

from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.primitives.morton import neighbourly_order
from nht_nerfstudio.training.optimiser import PrimitiveAdam


def split(
    optimiser: PrimitiveAdam,
    candidates: Tensor,
    dead: Tensor,
    room: int,
    screen_sizes: Tensor,
    options: SplitOptions,
    generator: torch.Generator,
    inherit_moments: bool = False,
) -> None:
    """Splits primitives as their kind does. The children take their parents' rows, then the dead's, then new ones.

    Args:
        optimiser: Holds the primitives.
        candidates: The indices of the primitives to split, the most urgent first.
        dead: The indices of the rows that may be overwritten.
        room: The most primitives that splitting may add, those that overwrite dead rows included.
        screen_sizes: [N] each primitive's size in pixels.
        options: How to split.
        generator: Draws whatever the kind leaves to chance.
        inherit_moments: Whether the children keep their parent's Adam moments. Otherwise they start with none.
    """
    primitives = optimiser.primitives
    outcome = primitives.kind.split(primitives.rows(candidates), screen_sizes[candidates], room, options, generator)
    count = len(primitives.means)
    additions = len(outcome.additions.means)
    new_rows = torch.arange(count, count + max(0, additions - len(dead)), device=dead.device)
    rows = torch.cat([candidates[outcome.parents], dead[:additions], new_rows])
    parent_from_child = candidates[torch.cat([outcome.parents, outcome.parent_from_addition])]
    children = outcome.replacements.joined(outcome.additions)
    optimiser.write_rows(rows, children, count + len(new_rows), parent_from_child if inherit_moments else None)


def gather_neighbours(optimiser: PrimitiveAdam) -> None:
    """Reorders the rows so that the primitives which one view sees lie together in memory, which speeds up a step."""
    optimiser.keep_rows(neighbourly_order(optimiser.primitives.centres))


def revive_all(optimiser: PrimitiveAdam) -> None:
    """Makes every primitive finite and half opaque. This is the way out when all of them have died."""
    revived = optimiser.primitives.map(lambda tensor: tensor.nan_to_num(0, 0, 0))
    revived.opacities.zero_()
    optimiser.replace(revived, torch.ones_like(revived.opacities, dtype=torch.bool))
