"""Pictures of what a scene is made of."""

from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene

# The multiples of this vector, modulo 1, spread evenly over the cube of colours.
_COLOUR_STEPS = (0.8191725, 0.6710436, 0.5497005)


def shrunk(scene: Scene, factor: float) -> Scene:
    """Scales every primitive about its centre, so that each can be seen with its texture."""
    return replace(scene, primitives=scene.primitives.kind.shrunk(scene.primitives, factor))


def draw_harmonics(scene: Scene, view: View, first: int) -> Tensor:
    """Draws the blended harmonics of three latents, from `first` on, as the colours [H, W, 3]. Zero is grey."""
    harmonics = rasterize(scene.primitives, view, scene.appearance.picture_options).harmonics
    latents = min(scene.appearance.latents, len(harmonics))
    channels_per_latent = len(harmonics) // latents
    channels = [(first + offset) % latents * channels_per_latent for offset in range(3)]
    return (harmonics[channels] / 2 + 0.5).clamp(0, 1).permute(1, 2, 0)


def draw_primitives(scene: Scene, view: View) -> Tensor:
    """Draws each primitive in a flat colour of its own. Returns [H, W, 3]."""
    indices = torch.arange(len(scene), dtype=torch.float64, device=scene.decoder.device)
    colours = torch.outer(indices, indices.new_tensor(_COLOUR_STEPS)).frac().float()
    coloured = scene.primitives.changed(features=colours)
    return rasterize(coloured, view, BlendOptions("flat")).harmonics.clamp(0, 1).permute(1, 2, 0)
