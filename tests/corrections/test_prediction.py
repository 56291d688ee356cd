"""Predicting a held-out photo's correction."""

import torch

from nht_nerfstudio.corrections.prediction import Clues, predict

TIMES = torch.arange(80.0)
IS_HELD_OUT = TIMES % 8 == 4


def noise(seed, *shape):
    return torch.randn(80, *shape, generator=torch.Generator().manual_seed(seed))


def error_left(values, places=None, lights=None):
    """Returns the prediction's error as a share of that of the mean."""
    clues = Clues(TIMES, noise(9, 2) if places is None else places, TIMES * torch.nan if lights is None else lights)
    known, wanted = values[~IS_HELD_OUT, None], values[IS_HELD_OUT, None]
    predicted = predict(known, clues.rows(~IS_HELD_OUT), clues.rows(IS_HELD_OUT), torch.ones(1))
    return float((predicted - wanted).norm() / (known.mean() - wanted).norm())


def test_from_neighbours_in_time():
    assert error_left((TIMES / 6).sin() + 3) < 0.15


def test_from_neighbours_in_space():
    places = torch.randperm(80, generator=torch.Generator().manual_seed(0))[:, None] / 8
    assert error_left(places[:, 0].sin(), places) < 0.2


def test_from_exif_even_if_some_photos_have_none():
    lights = noise(1).masked_fill(TIMES == 3, torch.nan)
    assert error_left(0.4 * lights.nan_to_num(), lights=lights) < 0.1


def test_clues_that_tell_nothing_do_no_harm():
    assert sum(error_left(noise(seed), lights=noise(99)) for seed in range(10, 30)) / 20 < 1.02
