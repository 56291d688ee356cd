"""The decoder: the network that turns a pixel's blended harmonics and view direction into colour."""

import torch
from torch import Tensor

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.engines import run_network
from nht_nerfstudio.scene.network import Directions

DIRECTION_SCALE = 3.0  # Applied before the spherical harmonics, with no renormalisation, as the authors' code does.


def initial_weights(appearance: Appearance, generator: torch.Generator) -> Tensor:
    return appearance.network.initial_weights(generator) if appearance.textured else torch.empty(0)


def decode(weights: Tensor, appearance: Appearance, harmonics: Tensor, view: View) -> Tensor:
    """[C, H, W] -> [3, H, W]. Gradients reach the weights and the harmonics."""
    if not appearance.textured:
        return harmonics
    decoded = run_network(appearance.network, weights, harmonics.flatten(1), view_directions(appearance, view))
    return decoded.colours.unflatten(1, harmonics.shape[1:])


def view_directions(appearance: Appearance, view: View) -> Directions:
    """What the decoder sees of a view: each ray's direction in the world, or the camera's axis, scaled."""
    rotation = view.camera_to_world.detach()[:, :3] * DIRECTION_SCALE
    if appearance.view_encoding == "centre-ray":
        turn = torch.cat([torch.zeros_like(rotation), -rotation[:, 2:]], dim=1)
    else:
        turn = torch.cat([rotation, torch.zeros_like(rotation[:, 2:])], dim=1)
    return Directions(view.lens.directions.flatten(1), turn)
