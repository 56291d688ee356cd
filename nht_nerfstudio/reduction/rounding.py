"""Fewer bits for each primitive: steps that follow how much a number shows, and training that makes up for them.

Each number gets the step at which its rounding costs the pictures as much as any other's. The columns are then
rounded in turn, and after each turn the rest are trained to undo the damage, under a cost on their bits.
A primitive has far more numbers than its colour has dimensions, so most of the damage can be undone.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from nht_nerfstudio.console import progress
from nht_nerfstudio.formats.chunks import CHUNK_SIZE, encode_chunks
from nht_nerfstudio.formats.columns import CENTRE, VALUES, group_widths, primitives_from
from nht_nerfstudio.formats.quantised import Quantised, finely_quantised
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.global_adam import GlobalAdam

STEPS = 500
_MEASURING_VIEWS = 64
# However little a primitive shows from the teacher's cameras, its steps are at most this many octaves above the fine.
_MAX_GEOMETRY_OCTAVES = 8
_MAX_TEXTURE_OCTAVES = 6
# The slopes are rounded before the values, which make up for them. So their steps are larger by this many octaves.
_SLOPES_OCTAVES = 0.5
# The geometry is rounded at once. The slopes and then the values follow, column by column, in these parts of the run.
_SLOPES_SPAN = 0.25, 0.65
_VALUES_SPAN = 0.7, 1.0
# The learning rate is in steps of the rounding, and so is the pull of the cost on bits.
_RATE = 0.02
_PULL = 0.1
_GRADIENT_GAIN = 1e6  # This lifts the gradients well above Adam's epsilon.
_MAX_IMBALANCE = 2.0
_SIZED_CHUNKS = 3
_BISECTIONS = 12


def rounded(teacher: Teacher, scene: Scene, max_bytes: float, effort: float = 1.0) -> Quantised:
    """Returns the scene's primitives, in their order, with steps at which their chunks take about `max_bytes`."""
    fine = finely_quantised(scene.primitives, scene.appearance)
    fine, wanted = _balanced(teacher, scene, fine)
    quantised = _within(fine, fine, wanted, max_bytes)
    steps = math.ceil(effort * STEPS)
    rounding_steps = (_rounding_times(scene) * steps).long().to(fine.columns.device)
    first_slope = sum(group_widths(scene.appearance)[: VALUES + 1])
    resizing_step = int(rounding_steps[first_slope])

    sizes = quantised.steps()
    multiples = quantised.multiples()
    adam = GlobalAdam({"multiples": multiples})
    go_on = multiples.new_zeros(())
    # Fresh memory of this size takes longer to get than to fill, so these two are used again at each step.
    whole, values = torch.empty_like(multiples), torch.empty_like(multiples)
    for step in progress(range(steps), steps, "Compressing"):
        if step == resizing_step:  # The cost on bits has made room by now, which finer textures take up.
            trained = quantised._replace(columns=multiples * sizes + quantised.origins)
            quantised = _within(trained, fine, wanted, max_bytes, first_group=VALUES)
            sizes = quantised.steps()
            multiples.copy_(quantised.multiples())
        learns = rounding_steps > step
        torch.where(learns, multiples, torch.round(multiples, out=whole), out=multiples)
        columns = torch.addcmul(quantised.origins, multiples, sizes, out=values).detach().requires_grad_()
        teacher.teach(replace(scene, primitives=primitives_from(columns, scene.appearance)))
        assert columns.grad is not None
        adam.step({"multiples": columns.grad.nan_to_num_(0, 0, 0).mul_(_GRADIENT_GAIN)}, {"multiples": _RATE}, go_on)
        # A slope costs about log(1 + |x|) bits. Adam has scaled the pictures' gradient to about 1.
        slopes = multiples[:, first_slope:]
        if step < resizing_step:
            slopes -= _RATE * _PULL * slopes / (1 + slopes.abs()).square()
        torch.where(learns, multiples, whole, out=multiples)
    return quantised._replace(columns=multiples.round() * sizes + quantised.origins)


def chunk_bytes(quantised: Quantised) -> float:
    """Returns the size of the chunks. That of a large scene is estimated from a few of them."""
    count = len(quantised.columns)
    firsts = range(0, count, CHUNK_SIZE)
    parts = [
        quantised.rows(slice(first, first + CHUNK_SIZE))
        for first in firsts[:: math.ceil(len(firsts) / _SIZED_CHUNKS) or 1]
    ]
    total = sum(len(chunk) for part in parts for chunk in encode_chunks(part))
    return total * count / max(1, sum(len(part.columns) for part in parts))


def _balanced(teacher: Teacher, scene: Scene, fine: Quantised) -> tuple[Quantised, Tensor]:
    """Finds units, and levels [N, G], at which every number's rounding costs about the same, up to a constant."""
    columns = fine.columns.clone().requires_grad_()

    def student() -> Scene:
        return replace(scene, primitives=primitives_from(columns, scene.appearance))

    by_unit = teacher.sensitivities(student, columns, _MEASURING_VIEWS) * fine.units.square()
    widths = group_widths(scene.appearance)
    # A column's typical share of its group's cost. The centres keep their unit.
    shares = torch.cat(
        [(part / part.mean(1, keepdim=True)).log().nan_to_num(0, 0, 0).mean(0) for part in by_unit.split(widths, dim=1)]
    )
    shares = (
        torch.cat([part - part.mean() for part in shares.split(widths)]).clamp(-_MAX_IMBALANCE, _MAX_IMBALANCE).exp()
    )
    shares[: widths[CENTRE]] = 1
    groups = torch.stack([part.mean(1) for part in (by_unit / shares).split(widths, dim=1)], dim=1)
    levels = -groups.clamp(min=1e-30).log2() / 2
    levels[:, VALUES + 1 :] += _SLOPES_OCTAVES
    return fine._replace(units=fine.units * shares.rsqrt()), levels - levels[:, VALUES].median()


def _within(quantised: Quantised, fine: Quantised, wanted: Tensor, max_bytes: float, first_group: int = 0) -> Quantised:
    """Shifts the wanted levels of the groups from `first_group` on, until the chunks take `max_bytes`."""
    coarsest = fine.levels + _MAX_TEXTURE_OCTAVES
    coarsest[:, :VALUES] = fine.levels[:, :VALUES] + _MAX_GEOMETRY_OCTAVES

    def shifted(shift: float) -> Quantised:
        levels = (wanted + shift).clamp(fine.levels.float(), coarsest.float())
        levels[:, :first_group] = quantised.levels[:, :first_group]
        return quantised.with_levels(levels)

    low, high = -10.0, 6.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if chunk_bytes(shifted(middle)) > max_bytes else (low, middle)
    return shifted(high)


def _rounding_times(scene: Scene) -> Tensor:
    """Returns [C] the fraction of the run from which each column is rounded and learns no more."""
    widths = group_widths(scene.appearance)
    geometry = torch.zeros(sum(widths[:VALUES]))
    return torch.cat(
        [
            geometry,
            torch.linspace(*_VALUES_SPAN, widths[VALUES]),
            torch.linspace(*_SLOPES_SPAN, sum(widths[VALUES + 1 :])),
        ]
    )
