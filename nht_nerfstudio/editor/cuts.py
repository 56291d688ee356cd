"""Cutting a scene with a clean edge."""

from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.editor.regions import Region
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.axes import long_axes
from nht_nerfstudio.primitives.ellipsoid import Ellipsoid
from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.scene.scene import Scene, drawable

# A primitive straddles an edge if that passes within so many standard deviations of its centre, along an axis.
_REACH = 2.0
# An axis that is shorter than this share of the median primitive's longest is not split.
_FINEST = 0.6
_ROUNDS = 16
# A cut adds at most this share of the scene's primitives, or so many.
_MOST_ADDED_SHARE = 0.5
_MOST_ADDED = 5000


def cut(scene: Scene, kept: Region) -> Scene:
    """Keeps what lies in the region, after splitting the primitives that straddle its edge."""
    pieces = _split_at_edge(scene, kept)
    is_kept = kept(pieces.primitives.centres.cpu())
    if not is_kept.any():
        raise InputError("That would leave nothing of the scene.")
    return pieces.keep(is_kept)


def _split_at_edge(scene: Scene, region: Region) -> Scene:
    """Halves the primitives on the region's edge again and again. The pieces continue their parents' textures.

    Triangles stay whole. Each piece of one would fade out at its own edges, and leave gaps.
    """
    kind = scene.primitives.kind
    if not isinstance(kind, Ellipsoid):
        return scene
    scene = drawable(scene)
    doubtful = scene.primitives
    origins = torch.arange(len(scene), device=scene.decoder.device)
    finest = _FINEST * kind.radii(doubtful).nanmedian()
    room = max(_MOST_ADDED, int(_MOST_ADDED_SHARE * len(scene)))
    settled = []
    settled_origins = []
    for _ in range(_ROUNDS):
        straddles = _straddles(doubtful, region, finest)
        is_split = straddles.any(1)
        room -= int(is_split.sum())
        if room < 0 or not is_split.any():
            break
        settled.append(doubtful.rows(~is_split))
        settled_origins.append(origins[~is_split])
        origins = origins[is_split].repeat(2)
        parents = doubtful.rows(is_split)
        longest, second = parents.scales.topk(2, dim=1).indices.T
        axis = longest.where(straddles[is_split, 0], second)
        doubtful = Primitives.joined(*kind.halves(parents, axis, SplitOptions(scene.appearance.textured)))
    head = scene.head and scene.head.of_rows(torch.cat([*settled_origins, origins]))
    return replace(scene, primitives=Primitives.joined(*settled, doubtful), head=head)


def _straddles(primitives: Primitives, region: Region, finest: Tensor) -> Tensor:
    """Returns [N, 2] whether the edge crosses each primitive's longest axis, and the next."""
    axes = long_axes(primitives)
    centres, arms = primitives.centres.cpu(), _REACH * axes.cpu()
    ends = centres[:, None, None] + torch.stack([arms, -arms], dim=2)
    differs = region(ends.flatten(0, 2)).view(-1, 2, 2) != region(centres)[:, None, None]
    return differs.any(2).to(axes.device) & (axes.norm(dim=2) > finest)
