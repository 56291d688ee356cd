"""The gradients of a CPU's step from two native calls, with no autograd: csrc/cpu/step.h.

The first call renders. The extensions then settle the target, and the second call finds the loss and goes all the way
back. The tests hold the result to that of `TorchDescent`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nht_nerfstudio.render import native
from nht_nerfstudio.render.kernel_args import Network
from nht_nerfstudio.render.native import plain, plain_or_none
from nht_nerfstudio.render.rasterize import DensificationStats, RayGradients, camera_args, parameters_of, too_many_pairs
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.render.step_args import (
    Background,
    StepBackwardArgs,
    StepLossArgs,
    StepRenderArgs,
    StepResult,
    StepScene,
)
from nht_nerfstudio.scene.decoder import is_smooth, view_turn
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.descent import Descent, Gradients
from nht_nerfstudio.training.extensions.base import Batch, Extension, NativeParts
from nht_nerfstudio.training.forward import EMPTY_SPACE_SIDE, Render
from nht_nerfstudio.training.loss import Loss, coverage_weight
from nht_nerfstudio.training.photometric import MIN_MSE
from nht_nerfstudio.training.recipe import Recipe

_FAULTS = torch.zeros(()), torch.ones(())


class NativeDescent(Descent):
    """Serves steps of one photo each, for as long as the scene keeps its tensors. Each reuses the last one's memory."""

    def __init__(self, scene: Scene, recipe: Recipe, extensions: Sequence[Extension]) -> None:
        self._leaves = scene.primitives.map(lambda tensor: tensor.detach().requires_grad_())
        self._adjusted = self._leaves
        self._primitives = scene.primitives
        self._decoder = scene.decoder.detach()
        self._appearance = scene.appearance
        self._recipe = recipe
        self._extensions = extensions
        self._workspace = native.workspace()
        self._v_primitives = scene.primitives.map(torch.empty_like)
        self._v_decoder = torch.empty_like(self._decoder)
        self._weights, self._errors = self._decoder.new_empty(2, len(scene))
        self._parts = NativeParts()
        self._result: StepResult | None = None

    def render(self, view: View, batch: Batch, with_rays: bool) -> Render:
        self._parts = NativeParts()
        self._adjusted = self._leaves
        for extension in self._extensions:
            self._parts = extension.add_native_parts(self._parts, batch, with_rays)
            self._adjusted = extension.adjust_primitives(self._adjusted, batch.step)
        ray_grid = view.ray_grid
        size = ray_grid.height, ray_grid.width
        background = None
        if batch.target.background is not None:
            background = Background(batch.target.background, EMPTY_SPACE_SIDE if is_smooth(ray_grid) else max(size))
        args = StepRenderArgs(
            scene=self._scene_args(view),
            camera=camera_args(ray_grid, view.camera_to_world),
            centre_limits=ray_grid.centre_limits if self._appearance.blend_options.cull_by_centre else None,
            rays=ray_grid.rays,
            tree=ray_grid.tree,
            background=background,
            block_means=self._parts.block_means,
            with_surface=self._parts.depth is not None,
            max_pairs=native.MAX_PAIRS,
            colours=self._decoder.new_empty(3, *size),
            accumulation=self._decoder.new_empty(size),
        )
        if not native.cpu_engine(self._primitives.kind).render_step(self._workspace, args):
            raise too_many_pairs(ray_grid)
        v_rays = RayGradients(self._decoder.new_zeros(6, *size)) if with_rays else None
        return Render(view, args.colours, None, args.accumulation, None, DensificationStats(), v_rays)

    def backward(self, rendered: Render, batch: Batch) -> Loss:
        recipe = self._recipe
        target = batch.target
        loss = StepLossArgs(
            target=plain(target.colours),
            weights=plain_or_none(target.weights),
            cover=plain_or_none(target.cover),
            ssim_weight=recipe.ssim_weight,
            rmse_weight=recipe.rmse_weight,
            cover_weight=coverage_weight(target, recipe),
            depth=self._parts.depth,
            directions=self._parts.directions,
        )
        args = StepBackwardArgs(
            loss=loss,
            errors=plain_or_none(rendered.stats.pixel_errors),
            decoder_sampling=recipe.decoder_sampling,
            turn=batch.step,
            zeroes_unseen=not recipe.sparse_updates,
            v_parameters=parameters_of(self._v_primitives),
            v_features=self._v_primitives.features,
            v_weights=self._v_decoder,
            weights=self._weights,
            primitive_errors=self._errors,
            v_colours=torch.empty_like(rendered.colours),
            v_rays=None if rendered.v_rays is None else rendered.v_rays.planes,
        )
        self._result = StepResult(*native.cpu_engine(self._primitives.kind).backward_step(self._workspace, args))
        for adjusted, leaf, gradient in zip(self._adjusted, self._leaves, self._v_primitives, strict=True):
            if adjusted is not leaf:
                gradient.copy_(torch.autograd.grad(adjusted, leaf, gradient)[0])
        rendered.stats.weights = self._weights
        rendered.stats.errors = self._errors
        rendered.colours.grad = args.v_colours
        return _loss_of(self._result, loss)

    def gradients(self) -> Gradients:
        assert self._result is not None, "No backward pass has run."
        fault: Tensor = _FAULTS[not self._result.loss_is_finite]
        others = {"decoder": self._v_decoder}
        return Gradients(list(self._v_primitives), others, fault, self._result.gradients_are_finite)

    def _scene_args(self, view: View) -> StepScene:
        sizes = self._appearance.network
        options = self._appearance.blend_options
        drawn = self._primitives if self._adjusted is self._leaves else self._adjusted.map(plain)
        return StepScene(
            parameters=parameters_of(drawn),
            features=drawn.features,
            encoding=options.encoding,
            min_weight=options.min_weight,
            network=Network(self._decoder, sizes.width, sizes.layers, sizes.outputs, view_turn(self._appearance, view)),
        )


def _loss_of(result: StepResult, args: StepLossArgs) -> Loss:
    """Names the terms that the loss has, as `photo_loss` and the priors do."""
    terms = {"image": result.image}
    if args.rmse_weight:
        terms["rmse"] = result.rmse
    if args.cover_weight:
        terms["coverage"] = result.coverage
    if args.directions is not None:
        terms["directions"] = result.directions
        if args.directions.empty_colour is not None:
            terms["empty space"] = result.empty_space
    if args.depth is not None:
        terms["depth"] = result.depth
    *values, psnr = torch.tensor([*terms.values(), -10 * math.log10(max(result.mse, MIN_MSE))]).unbind()
    return Loss(dict(zip(terms, values, strict=True)), psnr)
