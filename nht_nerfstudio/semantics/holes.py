"""Filling the holes of an object that a text has found.

A part of an object can look like something else, as a picture on a box does. The text then finds only its frame.
"""

import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from nht_nerfstudio.scene.scene import median_sphere
from nht_nerfstudio.semantics.graph import Graph, minimum_cut_round
from nht_nerfstudio.semantics.hulls import lie_within

# The evidence counts this share of what it must for the object to come away, so the ties decide more.
_EVIDENCE_SHARE = 0.5
# A node is within the object's convex hull up to this share of the object's median radius.
_MARGIN = 0.1
# At most this share of a hole's nodes lie outside the hull.
_MOST_OUTSIDE = 0.1
_FEWEST_FOR_A_HULL = 8


def with_holes_filled(graph: Graph, part: Tensor, evidence: Tensor, centres: Tensor) -> Tensor:
    """Adds what is tied firmly to the mask `part` and lies within it. The nodes' `centres` are [count, 3].

    Ties alone would also add a house to its street.
    """
    if part.sum() < _FEWEST_FOR_A_HULL or (own_evidence := float(evidence[part].sum())) <= 0:
        return part
    gains = _EVIDENCE_SHARE * graph.cut_weight(part) / own_evidence * evidence
    added = minimum_cut_round(graph, part, gains) & ~part
    if not added.any():
        return part
    is_outside = torch.zeros_like(added).masked_scatter(added, _lie_outside(centres[added], centres[part]))
    pieces = graph.components(among=added)
    is_hole = torch.bincount(pieces, is_outside.float()) <= _MOST_OUTSIDE * torch.bincount(pieces)
    return part | (added & is_hole[pieces])


def _lie_outside(points: Tensor, corners: Tensor) -> Tensor:
    """Returns [P] which points lie outside the convex hull of the corners, with its margin."""
    middle, radius = median_sphere(corners)
    # The corners are thickened. Moving the faces out instead would stretch a flat hull far along its plane.
    cube = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 3)
    thickened = ((corners - middle)[:, None] + _MARGIN * radius * cube).flatten(0, 1)
    # With QJ, Qhull jitters its input, so that no arrangement of the corners is an error.
    return ~lie_within(ConvexHull(thickened.numpy(), qhull_options="QJ"), points - middle)
