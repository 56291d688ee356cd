"""Asking a scene about its features.

The head is linear, so each question folds into a few rows that the decoder applies to its last hidden layer,
and no image of whole features is made.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.decoder.network import Probe
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import Colour, Scene, draw, head_of, start_views
from nht_nerfstudio.semantics.text import Contrast, contrast_for, embed_texts

# A query's range of cosines is measured on small views from the start cameras.
_CALIBRATION_SIDE = 64
# The relevancy is 0 and 1 at these quantiles of the cosine.
_LOW_QUANTILE = 0.05
_HIGH_QUANTILE = 0.999
_PCA_DEVIATIONS = 2.0  # A PCA colour runs from grey to either end over so many standard deviations.
_OPAQUE = 0.5  # A pixel counts as part of the scene above this accumulation.
_HIGHLIGHT_COLOUR = (1.0, 0.1, 0.6)
_HIGHLIGHT_OPACITY = 0.6
_GOLDEN_RATIO_FRACTION = 0.61803399

# A probe's results are the PCA colour, the feature's dot product with the query if there is one, its dot products
# with the labels, and last the sum of the squares of the results that are not kept.
_PCA = slice(0, 3)
_QUERY_DOT = 3
_SQUARED_LENGTH = -1


class Query(NamedTuple):
    """A direction among the features, and how well the scene matches it."""

    direction: Tensor
    """[K] of unit length."""
    low: float
    high: float
    """`low` and `high` are the cosines that stand for a relevancy of 0 and of 1."""
    lead: float = math.inf
    """How far its best place stands out, beyond the margin of a `Contrast`. Below 0, nothing in the scene fits it."""

    def relevancy(self, cosines: Tensor) -> Tensor:
        return ((cosines - self.low) / max(self.high - self.low, 1e-6)).clamp(0, 1) * (self.lead >= 0)


@dataclass(frozen=True)
class Painter:
    """Draws one state of a head. Its outputs are `draw`'s, `pca`, and `relevancy` and `segmentation` if asked for."""

    probe: Probe
    query: Query | None
    label_count: int

    @classmethod
    def of(cls, head: Head, query: Query | None = None, labels: Tensor | None = None) -> "Painter":
        """`labels` are [L, K] directions of unit length."""
        matrix = head.matrix.double().cpu()
        # The triangular factor has few rows, and its result is as long as the feature.
        root = torch.linalg.qr(matrix, mode="r").R
        parts = [_pca_rows(root, head.moments.double().cpu())]
        if query is not None:
            parts.append(_folded(query.direction, matrix))
        if labels is not None:
            parts.append(_folded(labels, matrix))
        kept = sum(len(part) for part in parts)
        if query is not None:
            parts.append(root)
        probe = Probe(torch.cat(parts).to(head.matrix), kept)
        return cls(probe, query, label_count=0 if labels is None else len(labels))

    def draw(self, scene: Scene, view: View, background: Colour | None = None) -> dict[str, Tensor]:
        outputs = draw(scene, view, background, self.probe)
        probed = outputs.pop("probed")
        accumulation = outputs["accumulation"]
        outputs["pca"] = probed[_PCA].clamp(0, 1).permute(1, 2, 0) * accumulation
        if self.query is not None:
            outputs["relevancy"] = self.query.relevancy(_cosines(probed))[..., None] * (accumulation > _OPAQUE)
        if self.label_count:
            label_dots = probed[_SQUARED_LENGTH - self.label_count : _SQUARED_LENGTH]
            colours = label_colours(self.label_count).to(probed)
            outputs["segmentation"] = colours[label_dots.argmax(0)] * (accumulation > _OPAQUE)
        return outputs


def make_query(scene: Scene, direction: Tensor, contrast: Contrast | None = None) -> Query:
    """Cosines have another range for each encoder and text. So the relevancy spans those that the start cameras see."""
    head = head_of(scene)
    if direction.shape != head.matrix.shape[:1]:
        raise InputError(
            f"The query has {direction.numel()} channels and the scene {len(head.matrix)}. Use its own encoder."
        )
    query = Query(functional.normalize(direction.float(), dim=0), low=-1.0, high=1.0)
    neutral = direction[None] if contrast is None else contrast.neutral
    probe = Painter.of(head, query, labels=neutral).probe
    seen = []
    for view in start_views(scene, _CALIBRATION_SIDE):
        outputs = draw(scene, view, None, probe)
        seen.append(outputs["probed"][:, outputs["accumulation"][..., 0] > _OPAQUE])
    probed = torch.cat(seen, dim=1)
    cosines = _cosines(probed)
    if len(cosines) == 0:
        return query
    low, high = cosines.quantile(cosines.new_tensor([_LOW_QUANTILE, _HIGH_QUANTILE])).tolist()
    if contrast is None:
        return Query(query.direction, low, high)
    leads = cosines - _cosines(probed, slice(_QUERY_DOT + 1, _SQUARED_LENGTH)).amax(0)
    return Query(query.direction, low, high, float(leads.quantile(_HIGH_QUANTILE)) + high - low - contrast.margin)


def text_query(scene: Scene, text: str, weights: Path | None = None) -> Query:
    text_model = head_of(scene).text_model
    return make_query(scene, embed_texts(text_model, [text], weights)[0], contrast_for(text_model, weights))


def not_here(text: str) -> str:
    return f"Nothing in the scene looks like '{text}'."


def highlighted(rgb: Tensor, shares: Tensor) -> Tensor:
    """Tints each pixel of a picture [H, W, 3] by the share [H, W, 1] of it that is selected."""
    return rgb.lerp(rgb.new_tensor(_HIGHLIGHT_COLOUR), _HIGHLIGHT_OPACITY * shares)


def label_colours(count: int) -> Tensor:
    """Returns colours [count, 3] whose hues stay apart however many there are."""
    hues = (torch.arange(count) * _GOLDEN_RATIO_FRACTION).frac()[:, None]
    sextants = (hues * 6 + torch.tensor([0, 4, 2])) % 6
    saturated = ((sextants - 3).abs() - 1).clamp(0, 1)
    return 0.1 + 0.85 * saturated


def _cosines(probed: Tensor, dots: int | slice = _QUERY_DOT) -> Tensor:
    return probed[dots] * probed[_SQUARED_LENGTH].clamp(min=1e-20).rsqrt()


def _folded(directions: Tensor, matrix: Tensor) -> Tensor:
    """Returns the rows that take the hidden layer to the feature's dot products with these directions."""
    return directions.double().cpu().view(-1, len(matrix)) @ matrix


def _pca_rows(root: Tensor, moments: Tensor) -> Tensor:
    """Returns rows [3, width + 1] that take the hidden layer to the first three principal components, centred on 1/2.

    The last input is the constant 1, so the last row of `moments` holds the means, times the total weight.
    """
    total_weight = moments[-1, -1].clamp(min=1e-30)
    moments = moments / total_weight
    mean = moments[-1]
    covariance = moments - torch.outer(mean, mean)
    variances, axes = torch.linalg.eigh(root @ covariance @ root.T)
    leading_axes = axes.flip(1)[:, :3]
    deviations = variances.flip(0)[:3, None].clamp(min=1e-20).sqrt()
    rows = leading_axes.T @ root / (2 * _PCA_DEVIATIONS * deviations)
    # An eigenvector's sign is arbitrary, so each row's largest entry is made positive.
    signs = rows.gather(1, rows.abs().argmax(1, keepdim=True)).sign()
    rows = functional.pad(rows * signs, (0, 0, 0, 3 - len(rows)))
    rows[:, -1] += 0.5 - rows @ mean
    return rows
