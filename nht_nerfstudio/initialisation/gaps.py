"""Seed points for what no feature was matched on: the sky, the far background, and plain walls.

Without them, the nearest primitives that can reach those pixels grow and paint them, which other views see as fog.
"""

import math
from collections.abc import Sequence

import torch
from scipy.spatial import KDTree
from torch.nn import functional

from nht_nerfstudio.stereo.thumbnail import Points, Thumbnail

# A pixel lies in a gap if no point shows within about this share of the photo's longer side.
_GAP = 1 / 24
# It must also be this many times as far from a point as the pixels at the lower quartile are.
_ORDINARY_SPACING = 4
_NEIGHBOURS = 8
# A point that has nothing to go by is put at this distance, in scene units.
_LONE_DISTANCE = 4.0


def fill_gaps(
    photos: Sequence[Thumbnail], points: Points, unit: float, generator: torch.Generator, reach: float = math.inf
) -> Points:
    """Returns new points for the gaps between `points`, taking one photo after another.

    A new point lies as far away as the farthest of those that show nearest to it. Too far is the safer mistake,
    because a primitive behind a surface is merely hidden, while one in front of it blocks other views.
    Points that are further away than `reach` are sky, which says nothing of what shows beside it.
    """
    positions = points.positions
    added = []
    for index in torch.randperm(len(photos), generator=generator).tolist():
        photo = photos[index]
        if not photo.is_central:
            continue
        spacing = max(1, round(_GAP * max(photo.height, photo.width)))
        rows = torch.arange(min(spacing, photo.height) // 2, photo.height, spacing)
        columns = torch.arange(min(spacing, photo.width) // 2, photo.width, spacing)
        pixels = (rows[:, None] * photo.width + columns).flatten()
        pixels = pixels[photo.is_solid[pixels]]
        origins, directions = photo.rays(pixels)

        offsets = positions[photo.project(positions)[1]] - photo.position
        if len(offsets) == 0 or len(pixels) == 0:
            in_gap = torch.ones(len(pixels), dtype=torch.bool)
            distances = _LONE_DISTANCE * unit * torch.ones(len(pixels))
        else:
            ranks = list(range(1, 1 + min(_NEIGHBOURS, len(offsets))))
            tree = KDTree(functional.normalize(offsets).numpy(), balanced_tree=False, compact_nodes=False)
            angles, nearest = map(torch.from_numpy, tree.query(directions.numpy(), k=ranks))
            # Where the points are sparse all over, the ordinary space between them is no gap.
            ordinary = _ORDINARY_SPACING * angles[:, 0].quantile(0.25)
            in_gap = angles[:, 0] > max(spacing * photo.pixel_angle / math.sqrt(2), float(ordinary))
            ranges = offsets.norm(dim=1)[nearest]
            distances = ranges.where((ranges <= reach) | (ranges > reach).all(1, keepdim=True), 0).amax(1)
        added.append(Points(origins + directions * distances[:, None], photo.colours[pixels]).rows(in_gap))
        positions = torch.cat([positions, added[-1].positions])
    return Points.joined(added)
