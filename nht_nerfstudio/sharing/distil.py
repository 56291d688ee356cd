"""Training ordinary splats on pictures of a scene, so that they look right in a viewer that projects them to 2D.

Our rasteriser meets each splat in 3D. A viewer differs in two ways: it dilates each projection, which a step here
imitates, and its projection holds only for splats that span a small angle, which a step here enforces.
"""

import math
from typing import NamedTuple

import torch
from gsplat.utils import normalized_quat_to_rotmat
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import Primitives, Shading
from nht_nerfstudio.render.rasterize import Usage, rasterize
from nht_nerfstudio.scene.similarity import unit_quats
from nht_nerfstudio.sharing.progress import progress
from nht_nerfstudio.training.optimiser import PrimitiveAdam, Update
from nht_nerfstudio.training.schedule import photo_at, seed_for

DILATION = 0.3  # Square pixels, which viewers add to each projected covariance.
MIN_OPACITY = 1 / 255  # Viewers draw nothing fainter.

_RATES = {"means": 6e-4, "quats": 6e-3, "scales": 2e-2, "opacities": 8e-2, "features": 4e-3}
_BASE_COLOUR_RATE = 3e-2
_LAST_RATE = 0.05  # Of the first.
# The run has one equal part for each: the pixel stride, and the weight below which a hit is skipped.
_PARTS = ((4, 0.005), (4, 0.005), (3, 0.003), (3, 0.001))
_SPLITS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)  # Fractions of the run.
_OFFSET = 0.7  # Of each half from the centre, in standard deviations.
_THINNING = 0.8  # A half lets through its parent's share of light, to this power.
_DEAD_OPACITY = 0.015
_IDLE_SHARE = 0.02  # Of the mean weight in the pictures.
_LEAST_SIDE = 32
_OUTLIER = 0.1  # A larger error in a colour pulls no harder than this one.
_WIDEST, _WIDEST_ASIDE = 0.06, 0.25  # A splat's scale over its distance, in a picture and outside it.
_COVER = 4.0  # Few splats must be wider to leave no holes: this over the root of their number.


class Picture(NamedTuple):
    view: View
    pixels: Tensor
    """uint8 [3, H, W] on black, or [4, H, W] with the accumulation."""

    def subgrid(self, stride: int, phase: int) -> "Picture":
        """Every nth pixel of every nth row, or more of them if that would leave too few."""
        lens = self.view.lens
        stride = max(1, min(stride, min(lens.height, lens.width) // _LEAST_SIDE))
        top, left = divmod(phase % stride**2, stride)
        view = View(lens.subgrid(stride, top, left), self.view.camera_to_world)
        return Picture(view, self.pixels[:, top::stride, left::stride])


def distil(splats: Primitives, pictures: list[Picture], steps: int, most: int, distance: float) -> Primitives:
    """Grows them to at most `most`. `distance` is the cameras' from what they see."""
    adam, record = PrimitiveAdam(splats), splats.means.new_zeros(2, len(splats.means))
    splits = sorted({round(fraction * steps) for fraction in _SPLITS})
    widest = min(max(_WIDEST, _COVER / math.sqrt(most)), _WIDEST_ASIDE)
    for step in progress(range(steps), steps, "Baking"):
        stride, min_weight = _PARTS[step * len(_PARTS) // steps]
        picture = pictures[photo_at(0, step, len(pictures))].subgrid(stride, seed_for(step))
        decay = _LAST_RATE + (1 - _LAST_RATE) * (1 + math.cos(math.pi * step / steps)) / 2
        rates = {name: rate * decay * (distance if name == "means" else 1) for name, rate in _RATES.items()}
        update = Update(step, rates, leading_features=3, leading_rate=_BASE_COLOUR_RATE * decay)
        record += _step(adam, picture, Shading("sh", min_weight), update, widest)
        if step in splits:
            count, to_come = len(adam.primitives.means), len(splits) - splits.index(step)
            _split(adam, record, int(count * (most / count) ** (1 / to_come)))
            record = record.new_zeros(2, len(adam.primitives.means))
    return adam.primitives


def _step(adam: PrimitiveAdam, picture: Picture, shading: Shading, update: Update, widest: float) -> Tensor:
    """Returns [2, N]: each splat's weight in the picture, and its share of the squared error."""
    (view, pixels), splats, usage = picture, adam.primitives, Usage()
    pose, lens = view.camera_to_world, view.lens
    offsets = splats.means - pose[:, 3]
    distances, depths = offsets.norm(dim=1), -(offsets @ pose[:, 2])
    pixel = (distances if lens.wide else depths).abs() * lens.pixel_angle + lens.pixel_size
    if lens.origins is None:
        # As far from the axis as the picture's corners, and a little more.
        ahead = depths > (-lens.directions[2].amax() - 0.1) * distances
        splats.scales.clamp_(max=(distances * torch.where(ahead, widest, _WIDEST_ASIDE) + 1e-20).log()[:, None])

    variances = (2 * splats.scales).exp_()
    dilated = variances + (DILATION * pixel.square() + 1e-30)[:, None]
    leaves = Primitives(*(tensor.detach().requires_grad_() for tensor in splats._replace(scales=dilated.log() / 2)))
    colours, accumulation, _ = rasterize(leaves, view, shading, usage=usage)
    image = colours if len(pixels) == 3 else torch.cat([colours, accumulation[None]])
    errors = ((image.detach() - pixels / 255) * lens.directions.any(0)).clamp_(-_OUTLIER, _OUTLIER)
    usage.pixel_errors = errors.square().sum(0)
    image.backward(errors / errors.numel())

    assert leaves.scales.grad is not None and usage.weights is not None and usage.errors is not None
    leaves.scales.grad.mul_(variances / dilated)
    adam.step([leaf.grad for leaf in leaves], update, usage.weights, ~errors.sum().isfinite())
    return torch.stack([usage.weights, usage.errors]).nan_to_num_(0, 0, 0)


def _split(adam: PrimitiveAdam, record: Tensor, count: int) -> None:
    """Drops the splats that add next to nothing, and halves those that show the most error, up to `count` in all."""
    splats, (weights, errors) = adam.primitives, record
    idle = (weights > 0) & (weights < _IDLE_SHARE * weights.mean())
    alive = (splats.opacities.sigmoid() > _DEAD_OPACITY) & ~idle
    if not alive.any():
        return
    candidates = alive & (errors > 0)
    room = max(0, min(count - int(alive.sum()), int(candidates.sum())))
    parents = errors.where(candidates, 0).topk(room).indices
    rows = torch.cat([alive.index_fill(0, parents, False).nonzero()[:, 0], parents, parents])
    # The halves inherit the optimiser's moments. With none, their first steps would undo what has been learnt.
    adam.primitives, adam.first, adam.second = (
        Primitives(*(tensor[rows] for tensor in group)) for group in (splats, adam.first, adam.second)
    )
    means, quats, scales, opacities, _ = (tensor[len(rows) - 2 * room :] for tensor in adam.primitives)
    longest, shrink = functional.one_hot(scales.argmax(1), 3), math.sqrt(1 - _OFFSET**2)
    shifts = (normalized_quat_to_rotmat(unit_quats(quats)) @ (_OFFSET * longest * scales.exp())[..., None])[..., 0]
    means += torch.cat([shifts[:room], -shifts[room:]])
    scales += longest * math.log(shrink)
    opacities.copy_((1 - (1 - opacities.sigmoid().clamp(max=0.99)) ** _THINNING).logit())
