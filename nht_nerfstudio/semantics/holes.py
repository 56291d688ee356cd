"""Filling the holes of an object that a text has found.

A part of an object can look like something else, as a picture on a box does. The text then finds only its frame.
"""

import torch
from scipy.spatial import ConvexHull
from torch import Tensor

from nht_nerfstudio.semantics.graph import Graph, minimum_cut_round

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
    pieces = graph.components(among=added)
    outside = torch.bincount(pieces, _lie_outside(centres, centres[part]).float())
    return part | (added & (outside <= _MOST_OUTSIDE * torch.bincount(pieces))[pieces])


def _lie_outside(points: Tensor, corners: Tensor) -> Tensor:
    """Returns [P] which points lie clearly outside the convex hull of the corners."""
    corners, points = (values - corners.median(0).values for values in (corners, points))
    # With QJ, Qhull jitters the corners, so that they may lie in one plane.
    faces = torch.from_numpy(ConvexHull(corners.numpy(), qhull_options="QJ").equations).float()
    return (points @ faces[:, :3].T + faces[:, 3]).amax(1) > _MARGIN * corners.norm(dim=1).median()
