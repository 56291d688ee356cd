"""Which points lie in a convex hull."""

import torch
from scipy.spatial import ConvexHull
from torch import Tensor

_POINTS_AT_ONCE = 1024


def lie_within(hull: ConvexHull, points: Tensor) -> Tensor:
    """Returns [P] which of the points [P, 3] lie behind every face of the hull, or on it."""
    faces = torch.from_numpy(hull.equations).float()
    return torch.cat([(some @ faces[:, :3].T + faces[:, 3] <= 0).all(1) for some in points.split(_POINTS_AT_ONCE)])
