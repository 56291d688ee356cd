"""The small network that turns a pixel's blended harmonics and view direction into colour.

Its weights are one flat tensor in tiny-cuda-nn's layout: the row-major matrices of `Appearance.matrix_shapes`, end
to end, with no biases. The input is the harmonics, 9 spherical harmonics of the direction, then ones.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.native import cpu_engine, plain
from nht_nerfstudio.scene.appearance import Appearance

DIRECTION_SCALE = 3.0  # Applied before the spherical harmonics, with no renormalisation, as the authors' code does.


def initial_weights(appearance: Appearance, generator: torch.Generator) -> Tensor:
    """Xavier uniform on the padded shapes."""
    return torch.cat(
        [
            (torch.rand(outputs * inputs, generator=generator) * 2 - 1) * math.sqrt(6 / (outputs + inputs))
            for outputs, inputs in appearance.matrix_shapes
        ]
    )


def decode(weights: Tensor, appearance: Appearance, harmonics: Tensor, view: View) -> Tensor:
    """[C, H, W] -> [3, H, W]. Gradients reach the weights and the harmonics."""
    directions, turn = view.lens.directions.flatten(1), _view_map(appearance, view)
    return _NativeDecode.apply(weights, harmonics.flatten(1), directions, turn, appearance).view(
        3, *harmonics.shape[1:]
    )


def decode_with_torch(weights: Tensor, appearance: Appearance, harmonics: Tensor, view: View) -> Tensor:
    """The same as `decode`, in the precision of `weights`."""
    turn = _view_map(appearance, view).to(weights)
    directions = turn[:, :3] @ view.lens.directions.flatten(1).to(weights) + turn[:, 3:]
    shapes = appearance.matrix_shapes
    values = torch.cat([harmonics.flatten(1), spherical_harmonics(directions)])
    values = torch.cat([values, values.new_ones(shapes[0][1] - len(values), values.shape[1])])
    *hidden, last = map(Tensor.view, weights.split([math.prod(shape) for shape in shapes]), shapes)
    for matrix in hidden:
        values = (matrix @ values).relu()
    return (last[:3] @ values).sigmoid().view(3, *harmonics.shape[1:])


def spherical_harmonics(directions: Tensor) -> Tensor:
    """[3, ...] -> [9, ...], with tiny-cuda-nn's signs and its form of the seventh, which matters off the sphere."""
    x, y, z = directions
    linear, mixed = 0.48860251, 1.09254843
    return torch.stack(
        [
            torch.full_like(x, 0.28209479),
            -linear * y,
            linear * z,
            -linear * x,
            mixed * x * y,
            -mixed * y * z,
            0.94617470 * z * z - 0.31539157,
            -mixed * x * z,
            mixed / 2 * (x * x - y * y),
        ]
    )


def _view_map(appearance: Appearance, view: View) -> Tensor:
    """The [3, 4] affine map from a ray's direction in the camera to the scaled world direction that is encoded."""
    rotation = view.camera_to_world.detach()[:, :3] * DIRECTION_SCALE
    if appearance.view_encoding == "centre-ray":
        return torch.cat([torch.zeros_like(rotation), -rotation[:, 2:]], dim=1)
    return torch.cat([rotation, torch.zeros_like(rotation[:, 2:])], dim=1)


class _NativeDecode(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, harmonics: Tensor, directions: Tensor, turn: Tensor, appearance: Appearance
    ) -> Tensor:
        ctx.save_for_backward(weights, harmonics, directions, turn)
        ctx.engine, ctx.size = cpu_engine(), (appearance.decoder_width, appearance.decoder_layers)
        colours = torch.empty_like(directions)
        ctx.engine.decode((plain(weights), *ctx.size, plain(harmonics), directions, turn), colours)
        return colours

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v_colours: Tensor) -> tuple[Tensor | None, ...]:
        weights, harmonics, directions, turn = map(plain, ctx.saved_tensors)
        v_weights, v_harmonics = torch.empty_like(weights), torch.empty_like(harmonics)
        arrays = weights, *ctx.size, harmonics, directions, turn
        ctx.engine.decode_backward(arrays, plain(v_colours), v_harmonics, v_weights)
        return v_weights, v_harmonics, None, None, None
