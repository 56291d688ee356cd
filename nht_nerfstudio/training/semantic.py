"""The loss of the semantic head. The head is linear, so it is applied after the resize to the map, and only at a
sample of the map's own pixels."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn import functional

_COSINE_WEIGHT = 0.1


class FeatureSource(Protocol):
    """A feature map that covers a whole photo, at a size of its own."""

    @property
    def height(self) -> int: ...
    @property
    def width(self) -> int: ...
    def rows(self, indices: Tensor) -> Tensor:
        """float32 [len(indices), width, K]"""


class FeatureSample(NamedTuple):
    values: Tensor
    """[R, C, K] at some rows and columns of the map."""
    places: Tensor
    """[R, C, 2] where those lie in the rendered image, as `grid_sample` takes it."""

    def of(self, planes: Tensor) -> Tensor:
        """[P, H, W] -> [R * C, P], as a bilinear resize to the map would give."""
        sampled = functional.grid_sample(planes[None], self.places[None], padding_mode="border", align_corners=False)
        return sampled[0].flatten(1).T


def sample_features(
    source: FeatureSource,
    size: tuple[int, int],
    subgrid: tuple[int, int, int],
    pixels: int,
    generator: torch.Generator,
) -> FeatureSample:
    """About so many `pixels` of the map, in random rows, for the subgrid (stride, top, left) of a photo of `size`."""
    stride, *offsets = subgrid
    (rows, y), (columns, x) = map(_along, (source.height, source.width), size, offsets, (stride, stride))
    chosen = torch.randperm(len(rows), generator=generator)[: max(1, round(pixels / len(columns)))].sort().values
    values = source.rows(rows[chosen])
    places = torch.stack(torch.meshgrid(x, y[chosen], indexing="xy"), dim=2)
    return FeatureSample(values if len(columns) == source.width else values[:, columns], places)


def _along(length: int, photo: int, offset: int, stride: int) -> tuple[Tensor, Tensor]:
    """One axis: the map's pixels that are used, and their places. A fine map keeps those under the rendered ones."""
    rendered = torch.arange(min(offset, photo - 1), photo, stride)
    fine = stride > 1 and length > len(rendered)
    used = ((rendered + 0.5) * length / photo).long() if fine else torch.arange(length)
    in_subgrid = ((used + 0.5) * photo / length - 0.5 - rendered[0]) / stride
    return used, (2 * in_subgrid + 1) / len(rendered) - 1


def with_ones(hidden: Tensor) -> Tensor:
    """[P, width] -> [P, width + 1], which the head's matrix takes."""
    return functional.pad(hidden, (0, 1), value=1)


def semantic_loss(matrix: Tensor, inputs: Tensor, targets: Tensor, weights: Tensor | None, length: float) -> Tensor:
    """L1, in units of the features' usual `length`, plus a tenth of 1 - cosine. `weights` [P] are of the pixels."""
    predicted = inputs @ matrix.T
    norms = (predicted.norm(dim=1) * targets.norm(dim=1)).clamp(min=1e-8 * length**2)
    cosines = torch.linalg.vecdot(predicted, targets) / norms
    losses = (predicted - targets).abs().mean(1) / length + _COSINE_WEIGHT * (1 - cosines)
    return losses.mean() if weights is None else (losses * weights).sum() / weights.sum().clamp(min=1)
