"""A small Instant NGP for quality.py: a multiresolution hash grid and an MLP, fitted to one picture.

Its size is a byte for each number in the tables and two for each weight, with no entropy coding.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.decoder.network import Network
from nht_nerfstudio.image.decoder import MARGIN

LEVELS = 7
FEATURES = 2  # Each entry of a level's table holds so many numbers.
WIDTH = 32  # The MLP has one hidden layer of this width.
COARSEST_RESOLUTION = 8  # The coarsest level has so many cells along the longer side.
FINEST_CELL = 2  # A cell of the finest level is so many pixels wide.
STEPS = 1500
BATCH = 8192
LEARNING_RATE = 0.02
_PRIME = 2654435761  # Instant NGP's spatial hash multiplies y by this number.
_ROUND_FROM = 0.8  # From this share of the run on, the tables are seen as they are stored.


class _Level(NamedTuple):
    size: int
    """The level's table has so many entries."""
    entries: Tensor
    """[P, 4] the table's entries at the corners of each pixel's cell."""
    shares: Tensor
    """[P, 4] the bilinear weights of those corners."""


def fit_hash_grid(target: Tensor, budget: int) -> tuple[Tensor, int]:
    """Fits a picture [C, H, W] in [0, 1]. Returns the picture as the grid draws it, and the grid's size in bytes."""
    channels, height, width = target.shape
    generator, network = torch.Generator().manual_seed(0), Network(LEVELS * FEATURES, WIDTH, 1, channels, False)
    weight_bytes = 2 * WIDTH * (LEVELS * FEATURES + 1 + channels)
    scale_bytes = 4 * LEVELS * FEATURES
    levels = _levels(width, height, (budget - weight_bytes - scale_bytes) // FEATURES)
    table_bytes = FEATURES * sum(level.size for level in levels)
    tables = [(1e-4 * torch.randn(FEATURES, level.size, generator=generator)).requires_grad_() for level in levels]
    weights = network.initial_weights(generator).requires_grad_()
    optimiser = torch.optim.Adam([*tables, weights], LEARNING_RATE, betas=(0.9, 0.99), eps=1e-15, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS, LEARNING_RATE / 100)

    def draw(pixels: Tensor, stored: bool) -> Tensor:
        inputs = []
        for table, level in zip(tables, levels, strict=True):
            if stored:
                # Round to 8 bits, with a straight-through gradient.
                scale = table.detach().abs().amax(1, keepdim=True) / 127
                table = table + ((table / scale).round() * scale - table).detach()
            entries = level.entries.index_select(0, pixels).T.flatten()
            shares = level.shares.index_select(0, pixels).T.contiguous()
            corners = table.gather(1, entries.expand(FEATURES, -1)).view(FEATURES, 4, -1)
            inputs.append((corners * shares).sum(1))
        used = weights + (weights.half() - weights).detach() if stored else weights
        return run_network(network, used, torch.cat(inputs)).colours * (1 + 2 * MARGIN) - MARGIN

    for step in range(STEPS):
        # The sampling is stratified: one pixel comes from each of BATCH equal stretches of the picture.
        strata = torch.arange(BATCH) + torch.rand(BATCH, generator=generator).double()
        pixels = (strata * height * width / BATCH).long()
        optimiser.zero_grad()
        drawn = draw(pixels, stored=step >= _ROUND_FROM * STEPS)
        loss = (drawn - target.flatten(1)[:, pixels]).square().mean()
        loss.backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        picture = draw(torch.arange(height * width), stored=True).clamp(0, 1).view_as(target)
    return picture, weight_bytes + scale_bytes + table_bytes


def _levels(width: int, height: int, max_entries: int) -> list[_Level]:
    """Shares the entries out from coarse to fine. A level is dense if it fits in its share, and hashed otherwise."""
    y, x = (part.flatten() + 0.5 for part in torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij"))
    right = torch.tensor([0, 1, 0, 1])
    down = torch.tensor([0, 0, 1, 1])
    cells = np.geomspace(max(width, height) / COARSEST_RESOLUTION, FINEST_CELL, LEVELS).tolist()
    levels = []
    entries_left = max_entries
    for number, cell in enumerate(cells):
        u = x[:, None] / cell
        v = y[:, None] / cell
        columns = u.long() + right
        rows = v.long() + down
        stride = int(columns.max()) + 1
        dense_size = stride * (int(rows.max()) + 1)
        size = min(dense_size, entries_left // (LEVELS - number))
        entries_left -= size
        is_dense = size == dense_size
        entries = columns + stride * rows if is_dense else (columns ^ rows * _PRIME) % 2**32 % size
        shares = (1 - (u - columns).abs()) * (1 - (v - rows).abs())
        levels.append(_Level(size, entries, shares))
    return levels
