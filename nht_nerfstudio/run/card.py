"""Fitting a run into the memory that its card has free, and saying so before the first step."""

from dataclasses import replace

import torch

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.run.budget import CaptureSize
from nht_nerfstudio.run.settings import Request, Settings, resolve, step_pixels
from nht_nerfstudio.training import memory, ranks


def resolve_for_device(request: Request, capture: CaptureSize, device: torch.device) -> Settings:
    wanted = resolve(request, capture)
    free = memory.free_bytes(device)
    if free is None:
        return wanted
    if ranks.rank_count() > 1:  # All ranks must have the same settings, so the fullest card decides.
        lack = torch.tensor(-free, device=device)
        ranks.max_over_ranks(lack)
        free = -int(lack)
    settings = resolve(replace(request, free_bytes=free), capture)
    recipe = settings.schedule.recipe
    needed = memory.needed_bytes(recipe, recipe.max_primitives, step_pixels(recipe, capture))
    summary = f"The run needs up to {needed / 1e9:.1f} GB of the {free / 1e9:.1f} GB that the card has free."
    if needed > free:
        warn(f"{summary} Lower --pipeline.model.max-primitives, or --max-image-size after nht-data.")
    elif recipe.max_primitives < wanted.schedule.recipe.max_primitives:
        usual = wanted.schedule.recipe.max_primitives
        say(f"{summary} To fit, it has {recipe.max_primitives:,} primitives, and not {usual:,}.")
    else:
        say(summary)
    return settings
