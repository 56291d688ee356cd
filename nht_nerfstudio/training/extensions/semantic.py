"""Training the semantic head on the photos' feature maps (NHT's supplement, Semantic Reconstruction).

The head is linear, so it is applied after the resize to the map, and only at a sample of the map's own pixels.
The rendered pixels round that sample are decoded a second time, so no hidden layer of a whole picture is stored.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.decoder.engines import run_network
from nht_nerfstudio.scene.decoder import view_directions
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.training.example import FeatureSource, Subgrid, Target, upload
from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.randomness import Stream, generator_for
from nht_nerfstudio.training.schedule import EMA_DECAY, Schedule

_COSINE_WEIGHT = 0.1
# The head starts at zero and passes no gradient to the scene until it has grown, so it learns faster than the decoder.
_RATE_GAIN = 8
# The head's second moments move this share of the way to those of each step's pixels.
_MOMENTS_RATE = 0.005


class SemanticHead(Extension):
    """The parameter is the head's matrix. `averaged` is the head that the scene shows, and is updated in place.
    `decoder` is the leaf that holds the decoder's weights.

    Maps that are reduced to principal components come with their `basis` [components, K]. The parameter then gives
    the components, and only the averaged head gives whole features.
    """

    def __init__(
        self,
        schedule: Schedule,
        decoder: Tensor,
        averaged: Head,
        basis: Tensor | None,
        feature_length: float,
        seed: int,
    ) -> None:
        self._schedule = schedule
        self._decoder = decoder
        self._averaged = averaged
        self._feature_length = feature_length
        self._seed = seed
        self._basis = None if basis is None else basis.to(averaged.matrix)
        matrix = averaged.matrix.clone() if self._basis is None else self._basis @ averaged.matrix
        self._matrix = matrix.requires_grad_()
        super().__init__(head=self._matrix)

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        if batch.example.features is None:
            return {}
        recipe = self._schedule.recipe
        photo_size = batch.example.view.ray_grid.height, batch.example.view.ray_grid.width
        generator = generator_for(self._seed, batch.step, Stream.FEATURE_ROWS)
        sample = sample_features(batch.example.features, photo_size, batch.subgrid, recipe.semantic_pixels, generator)
        sample = FeatureSample(*(upload(tensor, self._decoder.device) for tensor in sample))

        inputs = with_ones(self._hidden_at(sample, render))
        weights = _pixel_weights(sample, batch.target)
        self._update_moments(inputs.detach(), weights)
        loss = semantic_loss(self._matrix, inputs, sample.values.flatten(0, 1), weights, self._feature_length)
        return {"features": recipe.semantic_weight * loss}

    def learning_rates(self, step: int) -> dict[str, float]:
        """The rate follows the decoder's, relative to the size of one channel of the features."""
        channel_size = self._feature_length / len(self._matrix) ** 0.5
        return {"head": _RATE_GAIN * self._schedule.decoder_rate(step) * channel_size}

    def after_update(self) -> None:
        matrix = self._matrix.detach()
        if self._basis is not None:
            matrix = self._basis.T @ matrix
        self._averaged.matrix.lerp_(matrix, 1 - EMA_DECAY)

    def _hidden_at(self, sample: "FeatureSample", render: Render) -> Tensor:
        """Returns [R * C, width] what a bilinear resize of the decoder's last hidden layer gives at the sample."""
        recipe = self._schedule.recipe
        pixels, shares = sample.taps(*render.accumulation.shape)
        assert render.harmonics is not None
        harmonics = render.harmonics.flatten(1).index_select(1, pixels.flatten())
        directions = view_directions(recipe, render.view)
        directions = directions._replace(vectors=directions.vectors.index_select(1, pixels.flatten()))
        hidden = run_network(recipe.network, self._decoder, harmonics, directions, hidden=True).hidden
        assert hidden is not None
        return (hidden.unflatten(1, pixels.shape) * shares).sum(1).T

    def _update_moments(self, inputs: Tensor, weights: Tensor | None) -> None:
        counted = inputs if weights is None else inputs * weights[:, None]
        self._averaged.moments.lerp_((counted.T @ counted / len(inputs)).nan_to_num(0, 0, 0), _MOMENTS_RATE)


class FeatureSample(NamedTuple):
    values: Tensor
    """[R, C, K] the map's features at some of its rows and columns."""
    positions: Tensor
    """[R, C, 2] where those pixels lie in the rendered image, in the coordinates of `grid_sample`."""

    def of(self, planes: Tensor) -> Tensor:
        """[P, H, W] -> [R * C, P]: what a bilinear resize of the rendered planes to the map gives at the sample."""
        grid = self.positions[None]
        sampled = functional.grid_sample(planes[None], grid, padding_mode="border", align_corners=False)
        return sampled[0].flatten(1).T

    def taps(self, height: int, width: int) -> tuple[Tensor, Tensor]:
        """Returns [4, R * C] the indices of the rendered pixels that `of` reads, and their shares."""
        x, y = self.positions.flatten(0, 1).T
        columns, across = _neighbours(x, width)
        rows, down = _neighbours(y, height)
        return (rows[:, None] * width + columns).flatten(0, 1), (down[:, None] * across).flatten(0, 1)


def _neighbours(positions: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Returns [2, P] the pixels on either side of positions from -1 to 1, and their shares."""
    places = (((positions + 1) * length - 1) / 2).clamp(0, length - 1)
    before = places.floor()
    fraction = places - before
    return torch.stack([before, (before + 1).clamp(max=length - 1)]).long(), torch.stack([1 - fraction, fraction])


def sample_features(
    source: FeatureSource, photo_size: tuple[int, int], subgrid: Subgrid, pixels: int, generator: torch.Generator
) -> FeatureSample:
    """Takes about so many `pixels` of the map, in random rows, to compare with a render of the subgrid."""
    photo_height, photo_width = photo_size
    rows, y = _along_axis(source.height, photo_height, subgrid.top, subgrid.stride)
    columns, x = _along_axis(source.width, photo_width, subgrid.left, subgrid.stride)
    row_count = max(1, round(pixels / len(columns)))
    chosen = torch.randperm(len(rows), generator=generator)[:row_count].sort().values
    values = source.rows(rows[chosen])
    if len(columns) != source.width:
        values = values[:, columns]
    return FeatureSample(values, torch.stack(torch.meshgrid(x, y[chosen], indexing="xy"), dim=2))


def with_ones(hidden: Tensor) -> Tensor:
    """[P, width] -> [P, width + 1]: appends the input that the head's bias multiplies."""
    return functional.pad(hidden, (0, 1), value=1)


def semantic_loss(matrix: Tensor, inputs: Tensor, targets: Tensor, weights: Tensor | None, length: float) -> Tensor:
    """Returns L1, in units of the features' usual `length`, plus a tenth of 1 - cosine. `weights` [P] weigh pixels."""
    predicted = inputs @ matrix.T
    norms = (predicted.norm(dim=1) * targets.norm(dim=1)).clamp(min=1e-8 * length**2)
    cosines = torch.linalg.vecdot(predicted, targets) / norms
    losses = (predicted - targets).abs().mean(1) / length + _COSINE_WEIGHT * (1 - cosines)
    if weights is None:
        return losses.mean()
    return (losses * weights).sum() / weights.sum().clamp(min=1)


def _pixel_weights(sample: FeatureSample, target: Target) -> Tensor | None:
    """A pixel of the map counts only if all the photo's pixels that it touches are opaque and in the mask."""
    known = target.alpha
    if target.weights is not None:
        counts = (target.weights > 0).float()
        known = counts if known is None else known * counts
    if known is None:
        return None
    return (sample.of(known[None])[:, 0] > 0.999).float()


def _along_axis(map_length: int, photo_length: int, offset: int, stride: int) -> tuple[Tensor, Tensor]:
    """Returns the map's pixels that are used along one axis, and their positions in the render.

    A map that is finer than the render keeps only the pixels that lie under rendered ones.
    """
    rendered = torch.arange(min(offset, photo_length - 1), photo_length, stride)
    is_finer = stride > 1 and map_length > len(rendered)
    used = ((rendered + 0.5) * map_length / photo_length).long() if is_finer else torch.arange(map_length)
    in_subgrid = ((used + 0.5) * photo_length / map_length - 0.5 - rendered[0]) / stride
    return used, (2 * in_subgrid + 1) / len(rendered) - 1
