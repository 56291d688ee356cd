"""The trained parameters of a set of primitives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nht_nerfstudio.primitives.kind import Kind

TENSOR_NAMES = ("means", "quats", "scales", "opacities", "features")


@dataclass(frozen=True, eq=False)
class Primitives:
    """Textured primitives of one kind, before activation, in gsplat's layout. Iterating yields the five tensors.

    The shapes below are those of Gaussians. Each kind's class says what its means, quats and scales hold.
    """

    kind: Kind
    means: Tensor
    """[N, 3] positions."""
    quats: Tensor
    """[N, 4] rotations as (w, x, y, z), of any length."""
    scales: Tensor
    """[N, 3] logarithms of the standard deviations."""
    opacities: Tensor
    """[N] logits."""
    features: Tensor
    """[N, F], vertex-major: an equal share for each vertex of the kind's simplex."""

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.means, self.quats, self.scales, self.opacities, self.features))

    @property
    def centres(self) -> Tensor:
        """[N, 3] the point by which each primitive is sorted and selected."""
        return self.kind.centres(self)

    def by_name(self) -> dict[str, Tensor]:
        return dict(zip(TENSOR_NAMES, self, strict=True))

    def changed(self, **tensors: Tensor) -> Primitives:
        """Returns primitives of the same kind that have these tensors in place of their own."""
        return replace(self, kind=self.kind, **tensors)

    def map(self, function: Callable[..., Tensor], *others: Primitives) -> Primitives:
        """Applies the function to each tensor. The matching tensors of the others are its further arguments."""
        return Primitives(self.kind, *map(function, self, *others))

    def to(self, device: torch.device | str) -> Primitives:
        return self.map(lambda tensor: tensor.to(device))

    def detach(self) -> Primitives:
        return self.map(Tensor.detach)

    def rows(self, selection: Tensor | slice) -> Primitives:
        """Returns the primitives that a mask, a list of indices or a slice selects."""
        return self.map(lambda tensor: tensor[selection])

    def joined(self, *others: Primitives) -> Primitives:
        """Returns these primitives followed by the others."""
        return self.map(lambda *tensors: torch.cat(tensors), *others)

    def finite_rows(self) -> Tensor:
        """[N] whether all of a primitive's parameters are finite."""
        by_field = [tensor.unsqueeze(-1).flatten(1).isfinite().all(1) for tensor in self]
        return torch.stack(by_field).all(0)
