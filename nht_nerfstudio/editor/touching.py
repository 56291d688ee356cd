"""The graph of the primitives that touch each other."""

import torch
from scipy.spatial import KDTree

from nht_nerfstudio.primitives.axes import long_axes
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.semantics.graph import Graph

_NEIGHBOURS = 12
# Two primitives touch if their centres are within so many times the sum of their widths.
_REACH = 3.0


def touching(scene: Scene) -> Graph:
    centres = scene.primitives.centres.cpu().numpy()
    ranks = list(range(1, min(_NEIGHBOURS + 1, len(scene)) + 1))  # The nearest is the primitive itself.
    distances, neighbours = map(torch.from_numpy, KDTree(centres).query(centres, ranks))
    widths = long_axes(scene.primitives).norm(dim=2).mean(1).cpu()
    touches = distances < _REACH * (widths[:, None] + widths[neighbours])
    first = torch.arange(len(scene))[:, None].expand_as(neighbours)[touches]
    return Graph.of(len(scene), first, neighbours[touches], torch.ones(len(first)))
