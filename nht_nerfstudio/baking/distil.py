"""Training ordinary splats on pictures of a scene, so that they look right in a viewer that projects them to 2D.

Our rasteriser meets each splat in 3D. A viewer of 3DGS (https://arxiv.org/abs/2308.04079) differs in two ways. It
dilates each projection, which a step here imitates. And its projection holds only for splats that span a small angle,
which a step here enforces.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.baking.picture import Picture
from nht_nerfstudio.baking.randomness import picture_at, pixel_offset_at, split_generator
from nht_nerfstudio.console import progress
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import DensificationStats, rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.training.optimiser import PrimitiveAdam, Update
from nht_nerfstudio.training.strategies import ops
from nht_nerfstudio.training.strategies.base import StepStats

# Viewers add this many square pixels to each projected covariance.
DILATION = 0.3
# Viewers draw nothing that is fainter than this.
MIN_OPACITY = 1 / 255


class _Stage(NamedTuple):
    pixel_stride: int
    min_weight: float
    """A hit with a smaller blending weight is skipped."""


# Each stage takes an equal part of the run.
_STAGES = (
    _Stage(pixel_stride=4, min_weight=0.005),
    _Stage(pixel_stride=4, min_weight=0.005),
    _Stage(pixel_stride=3, min_weight=0.003),
    _Stage(pixel_stride=3, min_weight=0.001),
)
MIN_STRIDE = min(stage.pixel_stride for stage in _STAGES)
_LEARNING_RATES = {"quats": 6e-3, "scales": 3e-2, "opacities": 0.1, "features": 5e-3}
_BASE_COLOUR_RATE = 5e-2
# A splat moves by about this share of its radius in a step. Over the run, that falls to the second share of itself.
_MEANS_RATE_PER_RADIUS = 0.06
_MEANS_DECAY = 0.5
# The rates are held for this fraction of the run, and then fall linearly to this share.
_DECAY_FROM = 0.4
_FINAL_RATE_SHARE = 0.02
# A splat sees few pixels in a step, and only in some steps, so Adam's usual memory is too long.
_ADAM_BETAS = 0.5, 0.98
# The loss is the root of Huber's: a larger error in a colour pulls no harder than this one.
_HUBER_DELTA = 0.1
# This keeps the root's gradient finite for a perfect render.
_MIN_SQUARED_ERROR = 1e-5

# The splats are densified at these fractions of the run. That is early, because the halves need long to settle.
_DENSIFY_AT = (0.03, 0.08, 0.14, 0.21, 0.3)
# Splats are split in the order of their error, over their blending weight to one power, times their radius to another.
_WEIGHT_POWER = 0.4
_RADIUS_POWER = 0.25
# Half a splat lets through its parent's share of light to this power.
_TRANSMITTANCE_POWER = 0.8
_PRUNE_OPACITY = 0.008
# A splat that is seen is pruned if its blending weight in the pictures is below this share of the mean.
# A larger share would take the small splats that carry the finest detail.
_PRUNE_WEIGHT_SHARE = 0.003

# A splat's angular size, which is its scale over its distance, is limited inside a picture and outside it.
_MAX_ANGLE_IN_VIEW = 0.06
_MAX_ANGLE_OUT_OF_VIEW = 0.25
# Few splats must be wider to leave no holes. Their angular size may reach this over the root of their number.
_COVERING_ANGLE = 4.0


def distil(splats: Primitives, pictures: list[Picture], steps: int, max_count: int) -> Primitives:
    """Trains the splats on the pictures, and grows them to at most `max_count`."""
    adam = PrimitiveAdam(splats)
    totals = _zero_stats(splats)
    densify_steps = sorted({round(fraction * steps) for fraction in _DENSIFY_AT})
    max_angle = min(max(_MAX_ANGLE_IN_VIEW, _COVERING_ANGLE / math.sqrt(max_count)), _MAX_ANGLE_OUT_OF_VIEW)
    for step in progress(range(steps), steps, "Baking"):
        stage = _STAGES[step * len(_STAGES) // steps]
        picture = pictures[picture_at(step, len(pictures))].subgrid(stage.pixel_stride, pixel_offset_at(step))
        update = _update_at(step, steps)
        stats = _step(adam, picture, BlendOptions("sh", stage.min_weight), update, max_angle)
        totals.weights.add_(stats.weights)
        totals.errors.add_(stats.errors)
        if step in densify_steps:
            # The count grows by the same factor in each round that is left.
            count = len(adam.primitives.means)
            rounds_left = len(densify_steps) - densify_steps.index(step)
            _densify(adam, totals, target_count=int(count * (max_count / count) ** (1 / rounds_left)))
            totals = _zero_stats(adam.primitives)
    return adam.primitives


def _zero_stats(splats: Primitives) -> StepStats:
    return StepStats(weights=torch.zeros_like(splats.opacities), errors=torch.zeros_like(splats.opacities))


def _update_at(step: int, steps: int) -> Update:
    fraction = step / steps
    decay = 1 - (1 - _FINAL_RATE_SHARE) * max(0.0, (fraction - _DECAY_FROM) / (1 - _DECAY_FROM))
    return Update(
        step,
        rates={name: rate * decay for name, rate in _LEARNING_RATES.items()},
        leading_features=3,
        leading_rate=_BASE_COLOUR_RATE * decay,
        means_rate_per_radius=_MEANS_RATE_PER_RADIUS * decay * _MEANS_DECAY**fraction,
        betas=_ADAM_BETAS,
    )


def _limit_angular_sizes(splats: Primitives, view: View, distances: Tensor, depths: Tensor, max_angle: float) -> None:
    """Clamps the scales in place, so that a viewer's projection of each splat holds."""
    # A splat is in view if it is as near to the axis as the picture's corners are, or a little further.
    corner_cosine = -view.ray_grid.directions[2].amax()
    in_view = depths > (corner_cosine - 0.1) * distances
    max_scales = distances * torch.where(in_view, max_angle, _MAX_ANGLE_OUT_OF_VIEW) + 1e-20
    splats.scales.clamp_(max=max_scales.log()[:, None])


def _step(
    adam: PrimitiveAdam, picture: Picture, blend_options: BlendOptions, update: Update, max_angle: float
) -> StepStats:
    """Descends on one picture. Returns each splat's blending weight in it, and its share of the squared error."""
    splats = adam.primitives
    view = picture.view
    ray_grid = view.ray_grid
    _, _, back, position = view.camera_to_world.T
    offsets = splats.means - position
    distances = offsets.norm(dim=1)
    depths = -(offsets @ back)
    if ray_grid.origins is None:
        _limit_angular_sizes(splats, view, distances, depths, max_angle)

    ranges = distances if ray_grid.wide else depths
    pixel_footprints = ranges.abs() * ray_grid.pixel_angle + ray_grid.pixel_size
    variances = (2 * splats.scales).exp_()
    dilated_variances = variances + (DILATION * pixel_footprints.square() + 1e-30)[:, None]
    dilated = splats.changed(scales=dilated_variances.log() / 2)
    leaves = dilated.map(lambda tensor: tensor.detach().requires_grad_())

    stats = DensificationStats()
    blended = rasterize(leaves, view, blend_options, stats=stats)
    image = blended.harmonics
    if picture.has_alpha:
        image = torch.cat([image, blended.accumulation[None]])
    errors = (image.detach() - picture.pixels / 255) * ray_grid.has_ray
    errors.clamp_(-_HUBER_DELTA, _HUBER_DELTA)
    # With the root, a picture that cannot be fitted, of what no photo saw, counts for no more than any other.
    errors /= (errors.square().mean() + _MIN_SQUARED_ERROR).sqrt()
    stats.pixel_errors = errors.square().sum(0)
    image.backward(errors / errors.numel())

    assert leaves.scales.grad is not None and stats.weights is not None and stats.errors is not None
    # The chain rule takes the gradient from the dilated log scales back to the splats' own.
    leaves.scales.grad.mul_(variances / dilated_variances)
    has_fault = ~errors.sum().isfinite()
    adam.step([leaf.grad for leaf in leaves], update, stats.weights, has_fault)
    return StepStats(weights=stats.weights.nan_to_num(0, 0, 0), errors=stats.errors.nan_to_num(0, 0, 0))


def _densify(adam: PrimitiveAdam, stats: StepStats, target_count: int) -> None:
    """Prunes the splats that add next to nothing, and splits those that show the most error, up to the target."""
    is_idle = (stats.weights > 0) & (stats.weights < _PRUNE_WEIGHT_SHARE * stats.weights.mean())
    alive = (adam.primitives.opacities.sigmoid() > _PRUNE_OPACITY) & ~is_idle
    if not alive.any():
        return
    adam.keep_rows(alive)
    radii = adam.primitives.kind.radii(adam.primitives)
    urgencies = (stats.errors / (stats.weights + 1e-3) ** _WEIGHT_POWER)[alive] * radii**_RADIUS_POWER
    room = max(0, min(target_count - len(urgencies), int((urgencies > 0).sum())))
    candidates = urgencies.topk(room).indices
    # The halves inherit the optimiser's moments. With none, their first steps would undo what has been learnt.
    ops.split(
        adam,
        candidates,
        dead=candidates[:0],
        room=room,
        screen_sizes=torch.zeros_like(radii),
        options=SplitOptions(textured=False, transmittance_power=_TRANSMITTANCE_POWER),
        generator=split_generator(),
        inherit_moments=True,
    )
