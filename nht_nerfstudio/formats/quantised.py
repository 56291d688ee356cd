"""Primitives with a step size for each of their numbers. The page and compressed .nht files both hold them so."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.formats.columns import CENTRE, FRAME, SIZE, VALUES, columns_from, group_widths, primitives_from
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.scene.appearance import Appearance

MAX_LEVEL = 100
# No number is more than this many steps from its origin, so that float32 holds every multiple of a step.
_MAX_STEPS_BITS = 23

# These steps lose next to nothing. Lengths are in radii of their primitive, and features in their mean size.
_FINE_LENGTH = 2.0**-10
_FINE_ROTATION = 2.0**-12
_FINE_LOG = 2.0**-9
_FINE_FEATURE = 2.0**-5
_MAX_FEATURE_UNIT = 2.0
_LARGE = 4.0
# Rounding a logit changes the picture about as much as rounding a log scale by this share of the step.
_LOGIT_UNIT = 2.0


class Quantised(NamedTuple):
    """A number is stored as its origin plus a multiple of its step, which is its unit times 2 to its level."""

    appearance: Appearance
    columns: Tensor
    """[N, C] as in columns.py. They need not be rounded yet."""
    levels: Tensor
    """int64 [N, G] by primitive and group."""
    units: Tensor
    """[C] by column. Those of the centres are 1."""
    origins: Tensor
    """[C] by column. Those of the centres are 0."""

    def steps(self) -> Tensor:
        widths = torch.tensor(group_widths(self.appearance), device=self.levels.device)
        return self.levels.float().exp2().repeat_interleave(widths, dim=1) * self.units

    def multiples(self) -> Tensor:
        """Returns [N, C] how many steps each number is from its origin, before rounding."""
        return (self.columns - self.origins) / self.steps()

    def primitives(self) -> Primitives:
        """Returns the primitives as a reader gets them."""
        return primitives_from(self.multiples().round() * self.steps() + self.origins, self.appearance)

    def rows(self, selection: Tensor | slice) -> Quantised:
        return self._replace(columns=self.columns[selection], levels=self.levels[selection])

    def with_levels(self, levels: Tensor) -> Quantised:
        """Takes the levels [N, G] that are nearest to the given ones, as far as the numbers' sizes allow."""
        in_units = ((self.columns - self.origins) / self.units).abs()
        largest = torch.stack([part.amax(1) for part in in_units.split(group_widths(self.appearance), dim=1)], dim=1)
        lowest = largest.log2().ceil() - _MAX_STEPS_BITS
        return self._replace(levels=levels.round().maximum(lowest).clamp(-MAX_LEVEL, MAX_LEVEL).long())


def finely_quantised(primitives: Primitives, appearance: Appearance) -> Quantised:
    """Gives finite primitives steps that are too small to see. That needs no training."""
    columns = columns_from(primitives.detach(), appearance)
    widths = group_widths(appearance)
    origins = columns.new_zeros(sum(widths))
    units = torch.ones_like(origins)
    units.split(widths)[SIZE][-1] = _LOGIT_UNIT
    if len(columns) > 0:
        origins.split(widths)[SIZE].copy_(columns.split(widths, dim=1)[SIZE].median(0).values)
        for unit, features in zip(units.split(widths)[VALUES:], columns.split(widths, dim=1)[VALUES:], strict=True):
            unit.fill_(float(features.abs().mean().clamp(1e-6, _MAX_FEATURE_UNIT)))

    radii = primitives.kind.radii(primitives).detach()
    # A large primitive's centre still decides its order among the small ones.
    lengths = radii.minimum(_LARGE * radii.nanmedian()) * _FINE_LENGTH
    steps = columns.new_full((len(columns), len(widths)), _FINE_FEATURE)
    steps[:, CENTRE] = lengths
    steps[:, FRAME] = _FINE_ROTATION if primitives.kind.widths.quats else lengths
    steps[:, SIZE] = _FINE_LOG
    return Quantised(appearance, columns, steps.long(), units, origins).with_levels(steps.log2())
