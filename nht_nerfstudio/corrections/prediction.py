"""Predicts a correction for a photo that was not trained on, from other photos' and never from its own pixels.

The clues are its neighbours in time, its neighbours in space, and its EXIF. How far to trust each is learnt by
predicting every training photo from the others, so a clue that tells nothing about this capture has no say.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.corrections.least_squares import damped_solve

_DAMPING = 0.02
# Neighbours that are all far away tell little. This is the weight of the guess that there is nothing to correct.
_DOUBT = 0.1
_FEWEST_PHOTOS = 8
# A prediction lies at most so many times as far from the mean as the furthest known value.
_BEYOND_KNOWN = 1.25


class Clues(NamedTuple):
    """What is known of some photos without their pixels."""

    times: Tensor
    """[N] each one's place in the order in which all were taken."""
    places: Tensor
    """[N, D] coordinates in which similar cameras lie close."""
    lights: Tensor
    """[N] the logarithm of how much light the camera's settings let in, or NaN."""

    def rows(self, selection: Tensor) -> "Clues":
        return Clues(*(tensor[selection] for tensor in self))


def predict(values: Tensor, known: Clues, wanted: Clues, by_light: Tensor | None = None) -> Tensor:
    """Returns [Q, K] for the `wanted` photos, from the values [P, K] of the `known` ones.

    `by_light` [K] is 1 for the columns that follow the light, and 0 for the others.
    """
    mean = values.mean(0)
    if len(values) < _FEWEST_PHOTOS:
        return mean.expand(len(wanted.times), -1)
    values = values - mean
    by_light = torch.zeros_like(mean) if by_light is None else by_light
    own = _guesses(values, known, known, by_light).flatten(1)
    shares = damped_solve(own @ own.T, own @ values.flatten(), _DAMPING)

    # Some of the fit is chance, which the estimator of James and Stein takes off.
    explained = (shares @ own).square().sum()
    by_chance = (shares != 0).sum() / len(values) * (values.flatten() - shares @ own).square().sum()
    shares *= (1 - by_chance / explained.clamp(min=1e-20)).clamp(min=0)
    predicted = torch.tensordot(shares, _guesses(values, known, wanted, by_light), dims=1)
    return mean + predicted.clamp(_BEYOND_KNOWN * values.amin(0), _BEYOND_KNOWN * values.amax(0))


def _guesses(values: Tensor, known: Clues, wanted: Clues, by_light: Tensor) -> Tensor:
    """Returns [4, Q, K]: what each clue says. A photo is not its own neighbour."""
    gaps = (wanted.times[:, None] - known.times).abs()
    in_time = gaps.clamp(min=1).pow(-3) * (gaps > 0)
    spacing = torch.cdist(known.places, known.places).kthvalue(2).values.median().clamp(min=1e-6)
    in_space = (gaps > 0) / (1 + (torch.cdist(wanted.places, known.places) / spacing).pow(4))
    in_time, in_space = (weights / (weights.sum(1, keepdim=True) + _DOUBT) for weights in (in_time, in_space))

    own_light, known_light = ((clues.lights - known.lights.nanmean()).nan_to_num() for clues in (wanted, known))
    above_neighbours = (own_light - in_time @ known_light) * wanted.lights.isfinite()
    lights = (light[:, None] * by_light for light in (own_light, above_neighbours))
    return torch.stack([in_time @ values, in_space @ values, *lights])
