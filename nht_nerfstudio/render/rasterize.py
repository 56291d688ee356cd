"""The differentiable rasteriser: set-up, binning and blending, and the blend's backward pass.

The blend gradient itself is `composite_backward` in csrc/core/composite.h.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.linalg import cross

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Kind, Primitives
from nht_nerfstudio.render import native
from nht_nerfstudio.render.blend import PAPER_BLEND, SURFACE_PLANES, Blended, BlendOptions, channel_count
from nht_nerfstudio.render.cuda import CudaEngine, empty_half_features
from nht_nerfstudio.render.kernel_args import (
    BinArgs,
    BlendBackwardArgs,
    Camera,
    Frame,
    Network,
    Parameters,
    SetupArgs,
    SetupBackwardArgs,
    SphericalArgs,
)
from nht_nerfstudio.render.native import engine_for, plain, plain_or_none
from nht_nerfstudio.render.ray_grid import RayGrid, View


@dataclass
class DensificationStats:
    """What the backward pass learns about each primitive on its way."""

    pixel_errors: Tensor | None = None
    """[H, W] each pixel's error. It may be set at any time before the backward pass."""
    weights: Tensor | None = None
    """[N] alpha times transmittance, summed over the pixels."""
    errors: Tensor | None = None
    """[N] alpha times transmittance times the pixel's error, summed over the pixels."""


@dataclass
class RayGradients:
    """Asks the backward pass for the gradient by each ray."""

    planes: Tensor | None = None
    """[6, H, W] the gradients by the origins and by the directions, in the camera's frame. The directions are unit
    vectors, so the part of their gradient that lies along them means nothing."""


def rasterize(
    primitives: Primitives,
    view: View,
    blend_options: BlendOptions = PAPER_BLEND,
    surface: bool = False,
    stats: DensificationStats | None = None,
    network: Network | None = None,
    v_rays: RayGradients | None = None,
) -> Blended:
    """Blends the primitives' textures along each ray. `reference.render` spells out what that means.

    Gradients reach the primitives, the view's pose along rigid motions, and `v_rays`.
    The blend can also run a `network`. Its colours then stand in place of the harmonics, with no gradient.
    """
    if blend_options.encoding == "sh":
        offsets = primitives.centres - view.camera_to_world[:, 3]
        primitives = primitives.changed(features=_SphericalColours.apply(primitives.features, offsets))
        blend_options = blend_options._replace(encoding="flat")
    stats = stats or DensificationStats()
    request = _Request(primitives.kind, view.ray_grid, blend_options, surface, stats, network, v_rays)
    return Blended(*_Rasterize.apply(request, view.camera_to_world, *primitives))


class _Request(NamedTuple):
    """The arguments of `rasterize` that take no gradient."""

    kind: Kind
    ray_grid: RayGrid
    blend_options: BlendOptions
    surface: bool
    stats: DensificationStats
    network: Network | None
    v_rays: RayGradients | None


class _Rasterize(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, request: _Request, pose: Tensor, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        primitives = Primitives(request.kind, *map(plain, tensors))
        ray_grid = request.ray_grid
        options = request.blend_options
        features = primitives.features
        kind = primitives.kind
        engine = engine_for(features, kind)

        # Set-up moves each primitive into the camera's frame.
        camera = camera_args(ray_grid, pose)
        shapes = features.new_empty(len(features), engine.shape_floats)
        keys = features.new_empty(len(features))
        parameters = parameters_of(primitives)
        limits = ray_grid.centre_limits if options.cull_by_centre else None
        setup = SetupArgs(parameters, camera, options.min_weight, options.pixel_filter, shapes, keys, limits)

        # Binning lists each tile's primitives from front to back.
        has_outlines = engine.outline_floats > 0 and ray_grid.origins is None
        outlines = features.new_empty(len(features), engine.outline_floats) if has_outlines else None
        binning = BinArgs(ray_grid.rays, ray_grid.tree, shapes=shapes, keys=keys, features=features, outlines=outlines)
        first_pair_from_tile = features.new_empty(ray_grid.tiles + 1, dtype=torch.int64)
        allocate = partial(_allocate_pairs, ray_grid)
        masks: object
        if isinstance(engine, CudaEngine):
            assert not options.median, "The CUDA kernels have no median surface."
            engine.setup(setup)
            features = empty_half_features(features, 1 if options.encoding == "flat" else kind.vertices)
            primitive_from_pair = engine.bin(binning, first_pair_from_tile, allocate, features)
            masks = torch.zeros_like(primitive_from_pair) if request.network is None else None
        else:
            primitive_from_pair = engine.bin(setup, binning, native.MAX_PAIRS, first_pair_from_tile, allocate)
            masks = native.hit_lists() if any(ctx.needs_input_grad) else None

        # Blending sums the encoded textures along each ray.
        size = ray_grid.height, ray_grid.width
        channels = channel_count(primitives.features.shape[1], options.encoding, kind)
        out = Blended(
            harmonics=shapes.new_empty(channels if request.network is None else request.network.outputs, *size),
            accumulation=shapes.new_empty(size),
            surface=shapes.new_empty(SURFACE_PLANES, *size) if request.surface else None,
        )
        frame = Frame(
            rays=binning.rays,
            tree=binning.tree,
            shapes=shapes,
            features=features,
            encoding=options.encoding,
            min_weight=options.min_weight,
            filtered=options.pixel_filter > 0,
            first_pair_from_tile=first_pair_from_tile,
            primitive_from_pair=primitive_from_pair,
            masks=masks,
            outlines=outlines,
            median=options.median,
        )
        if request.network is not None:
            if isinstance(engine, CudaEngine):
                engine.blend_and_decode(frame, request.network, out)
            else:
                engine.blend_and_decode(frame, request.network, out, native.rounding())
            return tuple(out)
        engine.blend(frame, out)

        ctx.save_for_backward(*out, *tensors)
        ctx.kind = kind
        ctx.engine = engine
        ctx.camera = camera
        ctx.frame = frame
        ctx.stats = request.stats
        ctx.v_rays = request.v_rays
        ctx.pose_learns = pose.requires_grad
        return tuple(out)

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, v_harmonics: Tensor, v_accumulation: Tensor, v_surface: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        harmonics, accumulation, surface, *tensors = ctx.saved_tensors
        primitives = Primitives(ctx.kind, *map(plain, tensors))
        features = primitives.features
        count = len(features)

        blending = BlendBackwardArgs(
            out=Blended(plain(harmonics), plain(accumulation), plain_or_none(surface)),
            v_out=Blended(plain(v_harmonics), plain(v_accumulation), plain_or_none(v_surface)),
            errors=ctx.stats.pixel_errors,
            gradients_and_stats=features.new_empty(count, ctx.engine.gradient_and_stats_floats),
            v_features=torch.empty_like(features),
            v_rays=None if ctx.v_rays is None else features.new_zeros(6, *accumulation.shape),
        )
        ctx.engine.blend_backward(ctx.frame, blending)
        if ctx.v_rays is not None:
            ctx.v_rays.planes = blending.v_rays

        parameters = parameters_of(primitives)
        setup = SetupBackwardArgs(
            parameters=parameters,
            camera=ctx.camera,
            gradients_and_stats=blending.gradients_and_stats,
            v_parameters=Parameters(*map(torch.empty_like, parameters)),
            weights=features.new_empty(count),
            errors=features.new_empty(count),
        )
        ctx.engine.setup_backward(setup)
        ctx.stats.weights = setup.weights
        ctx.stats.errors = setup.errors

        v_pose = None
        if ctx.pose_learns:
            v_pose = _pose_gradient(ctx.camera.camera_to_world, parameters, setup.v_parameters)
        v_primitives = Primitives(ctx.kind, **setup.v_parameters._asdict(), features=blending.v_features)
        return None, v_pose, *v_primitives


def camera_args(ray_grid: RayGrid, pose: Tensor) -> Camera:
    return Camera(
        camera_to_world=plain(pose),
        order_by_distance=ray_grid.wide,
        pixel_angle=ray_grid.pixel_angle,
        pixel_size=ray_grid.pixel_size,
    )


def parameters_of(primitives: Primitives) -> Parameters:
    return Parameters(
        means=primitives.means, quats=primitives.quats, scales=primitives.scales, opacities=primitives.opacities
    )


def too_many_pairs(ray_grid: RayGrid) -> InputError:
    return InputError(
        f"In a {ray_grid.width}x{ray_grid.height} frame the primitives overlap more than {native.MAX_PAIRS:,} "
        "tiles of 16x16 pixels between them, which is the limit. "
        "Use a smaller image, or fewer or smaller primitives."
    )


def _allocate_pairs(ray_grid: RayGrid, pairs: int) -> Tensor:
    if pairs > native.MAX_PAIRS:
        raise too_many_pairs(ray_grid)
    return ray_grid.children.new_empty(pairs)


def _pose_gradient(pose: Tensor, parameters: Parameters, v_parameters: Parameters) -> Tensor:
    """Moving the camera, and so all its rays, is the same as moving every primitive the other way."""
    rotation = pose[:, :3]
    position = pose[:, 3]
    points = parameters.means.view(-1, 3)
    v_points = v_parameters.means.view(-1, 3)
    w, axis = _split_quats(parameters.quats)
    v_w, v_axis = _split_quats(v_parameters.quats)
    v_spins = (w * v_axis - v_w * axis + cross(axis, v_axis)) / 2
    # A primitive that is not finite is not drawn, so the sums leave it out.
    v_turn = -cross(points - position, v_points).nansum(0) - v_spins.nansum(0)
    v_rotation = cross(v_turn[:, None], rotation, dim=0) / 2
    v_position = -v_points.sum(0)
    return torch.cat([v_rotation, v_position[:, None]], dim=1)


def _split_quats(quats: Tensor) -> tuple[Tensor, ...]:
    """Returns the real parts [N, 1] and the imaginary parts [N, 3]. A kind without quaternions gets no rows."""
    return tuple(quats.view(quats.numel() // 4, 4).split([1, 3], dim=1))


class _SphericalColours(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, offsets: Tensor) -> Tensor:
        ctx.engine = engine_for(offsets)
        colours = offsets.new_empty(offsets.shape)
        ctx.engine.spherical(SphericalArgs(features=plain(features), offsets=plain(offsets), colours=colours))
        ctx.save_for_backward(features, offsets, colours)
        return colours

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v_colours: Tensor) -> tuple[Tensor | None, ...]:
        features, offsets, colours = map(plain, ctx.saved_tensors)
        args = SphericalArgs(
            features=features,
            offsets=offsets,
            colours=colours,
            v_colours=plain(v_colours),
            v_features=torch.empty_like(features),
            v_offsets=torch.empty_like(offsets),
        )
        ctx.engine.spherical(args)
        return args.v_features, args.v_offsets
