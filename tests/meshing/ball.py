"""A scene whose surface is known exactly."""

import math

import torch

from nht_nerfstudio.meshing import depth_maps
from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.render.blend import SH_BASE
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import even_directions
from nht_nerfstudio.scene.scene import Scene


def few_views(monkeypatch):
    monkeypatch.setattr(depth_maps, "_VIEWS", 8)
    monkeypatch.setattr(depth_maps, "_SIDES", (96, 240))


def ball(viewpoints, opacity=5.0):
    """Returns a scene of orange surfels on the unit sphere."""
    centres = even_directions(1500).float()
    x, y, z = centres.T
    features = torch.zeros(len(x), 48)
    features[:, :3] = (torch.tensor([1.0, 0.5, 0.0]) - 0.5) / SH_BASE
    sizes = torch.full((len(x), 2), math.log(0.06))
    quats = torch.stack([1 + z, -y, x, 0 * z], 1)
    surfels = Primitives(KINDS["surfel"], centres, quats, sizes, torch.full_like(x, opacity), features)
    return Scene(surfels, torch.empty(0), Appearance("surfel", feature_encoding="sh"), viewpoints=viewpoints)
