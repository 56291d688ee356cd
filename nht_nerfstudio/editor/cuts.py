"""Cutting a scene with a clean edge."""

from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.editor.regions import Region
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.axes import long_axes
from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.scene.scene import Scene, drawable

# A primitive straddles an edge if that passes within so many standard deviations of its centre.
_REACH = 2.0
# One that is smaller than this share of the median primitive is not split.
_FINEST = 0.6
_ROUNDS = 12
# A cut adds at most this share of the scene's primitives, or so many.
_MOST_ADDED_SHARE = 0.5
_MOST_ADDED = 20_000


def cut(scene: Scene, kept: Region) -> Scene:
    """Keeps what lies in the region, after splitting the primitives that straddle its edge."""
    pieces = split_at_edge(scene, kept)
    is_kept = kept(pieces.primitives.centres.cpu())
    if not is_kept.any():
        raise InputError("That would leave nothing of the scene.")
    return pieces.keep(is_kept)


def split_at_edge(scene: Scene, region: Region) -> Scene:
    """Halves the primitives on the region's edge again and again. The pieces continue their parents' textures."""
    doubtful = drawable(scene).primitives
    kind = doubtful.kind
    finest = _FINEST * kind.radii(doubtful).nanmedian()
    room = max(_MOST_ADDED, int(_MOST_ADDED_SHARE * len(scene)))
    options = SplitOptions(scene.appearance.textured)
    settled = []
    for _ in range(_ROUNDS):
        is_split = _straddles(doubtful, region) & (kind.radii(doubtful) > finest)
        # A triangle has the most pieces, which is four.
        if not 0 < 3 * int(is_split.sum()) <= room:
            break
        settled.append(doubtful.rows(~is_split))
        parents = doubtful.rows(is_split)
        split = kind.split(parents, torch.ones_like(parents.opacities), room, options, torch.Generator())
        room -= len(split.additions.means)
        doubtful = split.replacements.joined(split.additions)
    first, *others = *settled, doubtful
    return replace(scene, primitives=first.joined(*others))


def _straddles(primitives: Primitives, region: Region) -> Tensor:
    centres = primitives.centres.cpu()
    arms = _REACH * long_axes(primitives).cpu()
    ends = centres[:, None] + torch.cat([arms, -arms], dim=1)
    differs = region(ends.flatten(0, 1)).view(-1, 4) != region(centres)[:, None]
    return differs.any(1).to(primitives.means.device)
