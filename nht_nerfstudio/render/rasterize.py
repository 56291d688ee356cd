"""The differentiable rasteriser."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.native import cpu_engine, plain
from nht_nerfstudio.render.primitives import ENCODINGS, PAPER_SHADING, Blended, Primitives, Shading, channel_count


def rasterize(primitives: Primitives, view: View, shading: Shading = PAPER_SHADING, surface: bool = False) -> Blended:
    """Blends the primitives' textures along each ray. `reference.render` spells out what that means."""
    return Blended(*_Rasterize.apply(view, shading, surface, *primitives))


class _Rasterize(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, view: View, shading: Shading, surface: bool, *primitives: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        engine, lens, pose = cpu_engine(), view.lens, plain(view.camera_to_world)
        *parameters, features = map(plain, primitives)
        empty = features.new_empty

        shapes, keys = empty(len(features), engine.shape_floats), empty(len(features))
        engine.setup(tuple(parameters), features, pose, lens.wide, shading.min_weight, shapes, keys)

        first_pair_from_tile = empty(lens.tiles + 1, dtype=torch.int64)
        primitive_from_pair = engine.bin(
            lens.arrays, shapes, keys, first_pair_from_tile, lambda pairs: empty(pairs, dtype=torch.int32)
        )

        size = lens.height, lens.width
        out = (
            empty(channel_count(features.shape[1], shading.encoding), *size),
            empty(size),
            empty(4, *size) if surface else None,
        )
        encoding = ENCODINGS.index(shading.encoding)
        frame = lens.arrays, shapes, features, encoding, shading.min_weight, first_pair_from_tile, primitive_from_pair
        masks = torch.empty_like(primitive_from_pair, dtype=torch.int64)
        engine.blend(frame, out, masks)

        ctx.save_for_backward(*out, *primitives)
        ctx.kept = engine, frame, masks, pose, keys
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *v_out: Tensor | None) -> tuple[Tensor | None, ...]:
        engine, frame, masks, pose, keys = ctx.kept
        out, (*parameters, features) = _plain_all(ctx.saved_tensors[:3]), map(plain, ctx.saved_tensors[3:])

        v_shapes, v_features = features.new_empty(len(features), engine.gradient_floats), torch.empty_like(features)
        engine.blend_backward(frame, out, _plain_all(v_out), masks, v_shapes, v_features)

        v_parameters = tuple(map(torch.empty_like, parameters))
        engine.setup_backward(tuple(parameters), pose, keys, v_shapes, v_parameters)
        return None, None, None, *v_parameters, v_features


def _plain_all(tensors: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    return tuple(None if tensor is None else plain(tensor) for tensor in tensors)
