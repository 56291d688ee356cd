"""The decoder: the network that turns a pixel's blended harmonics and view direction into colour.

This is the neural deferred shading of NHT (https://arxiv.org/abs/2604.01204), section 4.3.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.decoder.network import VIEW_CHANNELS, Decoded, Directions, Probe, spherical_harmonics
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.appearance import Appearance

# View directions are scaled by this before the spherical harmonics and not renormalised, as in the authors' code.
DIRECTION_SCALE = 3.0
# Decoding in chunks bounds the activations on a GPU, and the copies of the input on a CPU.
_PIXELS_PER_CHUNK = 1 << 21
# The colour of empty space is decoded at no more than this many pixels a side.
_EMPTY_SPACE_SIDE = 128


def initial_weights(appearance: Appearance, generator: torch.Generator) -> Tensor:
    """Draws the flat weights of a new decoder. A scene without textures has none."""
    if not appearance.textured:
        return torch.empty(0)
    return appearance.network.initial_weights(generator)


def decode(weights: Tensor, appearance: Appearance, harmonics: Tensor, view: View) -> Tensor:
    """Decodes harmonics [C, H, W] to colours [3, H, W]. Gradients reach the weights and the harmonics."""
    return decode_fully(weights, appearance, harmonics, view).colours


def decode_fully(
    weights: Tensor,
    appearance: Appearance,
    harmonics: Tensor,
    view: View,
    hidden: bool = False,
    probe: Probe | None = None,
) -> Decoded:
    """Runs `run_network` on an image of harmonics [C, H, W], and returns each of its outputs as an image."""
    if not appearance.textured:
        return Decoded(harmonics)
    vectors, turn = view_directions(appearance, view)
    input_chunks = harmonics.flatten(1).split(_PIXELS_PER_CHUNK, dim=1)
    vector_chunks = vectors.split(_PIXELS_PER_CHUNK, dim=1)
    chunks = [
        run_network(appearance.network, weights, inputs, Directions(rays, turn), hidden, probe)
        for inputs, rays in zip(input_chunks, vector_chunks, strict=True)
    ]
    return Decoded._make(_joined_image(parts, harmonics.shape[1:]) for parts in zip(*chunks, strict=True))


def empty_space_colours(weights: Tensor, appearance: Appearance, view: View, side: int = _EMPTY_SPACE_SIDE) -> Tensor:
    """Returns the colours [3, H, W] that the decoder gives for no harmonics.

    They depend on the direction alone, and smoothly. So they are decoded for `side` rays a side and interpolated,
    unless the rays have gaps or spread too widely for that.
    """
    ray_grid = view.ray_grid
    size = ray_grid.height, ray_grid.width
    if not appearance.textured or not is_smooth(ray_grid):
        return decode(weights, appearance, weights.new_zeros(()).expand(appearance.channels, *size), view)
    rows, columns = (
        torch.linspace(0, length - 1, min(length, side), device=weights.device).round().long() for length in size
    )
    rays = ray_grid.directions.index_select(1, rows).index_select(2, columns).flatten(1)
    directions = view_directions(appearance, view)._replace(vectors=rays)
    no_harmonics = rays.new_zeros(appearance.channels, rays.shape[1])
    coarse = run_network(appearance.network, weights, no_harmonics, directions).colours
    planes = coarse.view(1, 3, len(rows), len(columns))
    return functional.interpolate(planes, size, mode="bilinear", align_corners=True)[0]


def is_smooth(ray_grid: RayGrid) -> bool:
    """Tells whether what depends on the direction alone can be interpolated between a few of the rays."""
    return ray_grid.complete and not ray_grid.wide


def view_directions(appearance: Appearance, view: View) -> Directions:
    """Returns what the decoder sees of a view: each ray's direction in the world, or the camera's axis, scaled."""
    return Directions(view.ray_grid.directions.flatten(1), view_turn(appearance, view))


def view_turn(appearance: Appearance, view: View) -> Tensor:
    """Returns `Directions.turn`."""
    turn = (view.camera_to_world.detach() * DIRECTION_SCALE).contiguous()
    if appearance.view_encoding == "centre-ray":
        return torch.cat([torch.zeros_like(turn[:, :3]), -turn[:, 2:3]], dim=1)
    turn[:, 3].zero_()
    return turn


def redirected(weights: Tensor, appearance: Appearance, turn: Tensor) -> Tensor:
    """Returns weights that give for each direction d what `weights` give for `turn` @ d.

    `turn` is a rotation times a number. On a sphere, the nine spherical harmonics span all polynomials up to degree 2,
    and `turn` maps those onto each other. So the change is a linear map of the network's input, which its first layer
    can absorb exactly.
    """
    if not appearance.textured:
        return weights
    directions = DIRECTION_SCALE * even_directions(32).T
    turned_basis = spherical_harmonics(turn.double() @ directions)
    turned_from_original = turned_basis @ torch.linalg.pinv(spherical_harmonics(directions))
    result = weights.detach().clone()
    first_layer = appearance.network.matrices(result)[0]
    view_columns = first_layer.narrow(1, appearance.channels, VIEW_CHANNELS)
    view_columns.copy_(view_columns.double() @ turned_from_original.to(result.device))
    return result


def even_directions(count: int) -> Tensor:
    """Returns [count, 3] float64 unit vectors that cover the sphere evenly, as a Fibonacci lattice."""
    index = torch.arange(count, dtype=torch.float64)
    z = 1 - (2 * index + 1) / count
    azimuths = index * math.pi * (3 - math.sqrt(5))
    radii = (1 - z * z).sqrt()
    return torch.stack([radii * azimuths.cos(), radii * azimuths.sin(), z], dim=1)


def _joined_image(chunks: tuple[Tensor | None, ...], size: torch.Size) -> Tensor | None:
    """Joins the chunks [C, P] of one output into an image [C, H, W]. An output that was not asked for stays None."""
    present = [chunk for chunk in chunks if chunk is not None]
    if not present:
        return None
    pixels = present[0] if len(present) == 1 else torch.cat(present, dim=1)
    return pixels.unflatten(1, size)
