"""The differentiable render of a training step: the rendering equation of NHT, equation 3."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.render.blend import Blended, Surface
from nht_nerfstudio.render.native import runs_cuda_kernels
from nht_nerfstudio.render.rasterize import DensificationStats, RayGradients, rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.decoder import empty_space_colours, view_directions
from nht_nerfstudio.scene.scene import Scene

# A step decodes the colour of empty space at only this many pixels a side.
EMPTY_SPACE_SIDE = 16


class Render(NamedTuple):
    """What a step draws of one view. Gradients reach the scene from every image in it."""

    view: View
    colours: Tensor
    """[3, H, W] the decoded picture."""
    harmonics: Tensor | None
    """[C, H, W] what the decoder was given. The native step keeps these to itself, and the surface too."""
    accumulation: Tensor
    """[H, W] the sum of the blending weights."""
    surface: Surface | None
    """The blended distances and normals, if they were asked for."""
    stats: DensificationStats
    """The backward pass fills these in."""
    v_rays: RayGradients | None = None
    """The backward pass fills these in too, if they were asked for."""


def render(
    scene: Scene,
    view: View,
    background: Tensor | None,
    with_surface: bool = False,
    with_ray_gradients: bool = False,
) -> Render:
    """Blends the primitives' harmonics along each ray, and decodes each pixel's sum into a colour.

    With a `background` [3], that colour shows where the scene is not opaque, exactly as `Scene.render` shows it.
    The decoder then never has to paint empty space, which is what would drive it into saturation.
    """
    appearance = scene.appearance
    stats = DensificationStats()
    v_rays = RayGradients() if with_ray_gradients else None
    blended = rasterize(scene.primitives, view, appearance.blend_options, with_surface, stats, v_rays=v_rays)
    surface = None if blended.surface is None else Surface.of(blended.surface)
    if not appearance.textured:  # Spherical harmonics are blended as colours already.
        colours = blended.harmonics
    elif background is None:
        colours = _decode(scene, view, blended.harmonics)
    else:
        colours = _decode_over_black(scene, view, blended)
    if background is not None:
        colours = colours + (1 - blended.accumulation) * background[:, None, None]
    return Render(view, colours, blended.harmonics, blended.accumulation, surface, stats, v_rays)


def _decode(scene: Scene, view: View, harmonics: Tensor) -> Tensor:
    directions = view_directions(scene.appearance, view)
    decoded = run_network(scene.appearance.network, scene.decoder, harmonics.flatten(1), directions)
    return decoded.colours.unflatten(1, harmonics.shape[1:])


def _decode_over_black(scene: Scene, view: View, blended: Blended) -> Tensor:
    """Decodes, and takes away the share that the decoder's colour for empty space has in each pixel."""
    accumulation = blended.accumulation
    see_through = (1 - accumulation) * empty_space_colours(scene.decoder, scene.appearance, view, EMPTY_SPACE_SIDE)
    if runs_cuda_kernels(accumulation):  # A GPU would have to wait for the count of covered pixels.
        return _decode(scene, view, blended.harmonics) - see_through

    # Most of an object's photo is empty, and an empty pixel comes out black whatever the decoder says.
    is_covered = accumulation.detach() > 0
    covered = is_covered.flatten().index_fill(0, torch.tensor(0), True).nonzero()[:, 0]  # It needs one at least.
    directions = view_directions(scene.appearance, view)
    directions = directions._replace(vectors=directions.vectors.index_select(1, covered))
    harmonics = _DistinctColumns.apply(blended.harmonics.flatten(1), covered)
    decoded = run_network(scene.appearance.network, scene.decoder, harmonics, directions).colours
    colours = decoded.new_zeros(3, accumulation.numel()).index_copy(1, covered, decoded).view_as(see_through)
    return (colours - see_through) * is_covered


class _DistinctColumns(torch.autograd.Function):
    """Selects columns, none of them twice. torch allows for repeats, which makes its gradient five times slower."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, columns: Tensor) -> Tensor:
        ctx.shape = matrix.shape
        ctx.columns = columns
        return matrix.index_select(1, columns)

    @staticmethod
    def backward(ctx: Any, v_selected: Tensor) -> tuple[Tensor, None]:
        return v_selected.new_zeros(ctx.shape).scatter_(1, ctx.columns.expand_as(v_selected), v_selected), None
