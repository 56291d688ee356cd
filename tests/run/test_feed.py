"""Photos and feature maps reach a step from other threads, and are decoded once if the disk has room."""

import math
import threading
from dataclasses import asdict, replace

import pytest
import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.run import spill
from nht_nerfstudio.run.feed import Feed
from nht_nerfstudio.run.photos import Photos
from nht_nerfstudio.run.reading import open_capture
from nht_nerfstudio.run.settings import DataSettings
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units
from tests.scenes import random_scene

CPU = torch.device("cpu")
STEPS = 20


@pytest.fixture
def files(capture, monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "_folder_on_disk", lambda: tmp_path)
    monkeypatch.setattr(spill, "_BYTES_LEFT_FREE", 0)
    files = open_capture(capture, DataSettings()).training
    monkeypatch.setattr(files, "mask", lambda index: (torch.arange(48 * 64).view(48, 64) > index) if index else None)
    return files


def fit_for(photos, semantic_head=False):
    scene = random_scene()
    if semantic_head:
        inputs = scene.appearance.decoder_width + 1
        scene = replace(scene, head=Head(torch.ones(5, inputs), torch.eye(inputs)))
    options = {"semantic_head": semantic_head, "semantic_pixels": 100, "pixel_strides": (2,), "refine_stop": 0}
    recipe = Recipe(**asdict(scene.appearance), **options)
    return Fit(scene, Schedule(recipe, STEPS), Units(1.0, 1.0), seed=0, photos=len(photos))


def test_spilled_photos_come_back_whole_without_decoding_and_leave_no_file(files, monkeypatch, tmp_path):
    photos = Photos(files, CPU)
    originals = [photos.decoded(index) for index in range(len(photos))]
    photos.load(0, CPU, spill=True)
    monkeypatch.setattr(files, "pixels", None)
    for index, original in enumerate(originals):
        torch.testing.assert_close(photos.decoded(index), original, rtol=0, atol=0)
    assert photos.describe_overflow().startswith("14 are kept") and not list(tmp_path.iterdir())


def test_on_a_full_disk_photos_are_decoded_ahead(files, monkeypatch):
    monkeypatch.setattr(spill, "_BYTES_LEFT_FREE", math.inf)
    photos = Photos(files, CPU)
    photos.load(0, CPU, spill=True)
    assert photos.describe_overflow().startswith("14 are decoded on each use")

    decode = files.pixels
    threads = []
    monkeypatch.setattr(files, "pixels", lambda index: threads.append(threading.get_ident()) or decode(index))
    feed = Feed(fit_for(photos), photos, trusted=[2, 3, 5, 7])
    examples = [feed.example(step) for step in range(STEPS)]
    assert sorted(example.photo for example in examples) == sorted([2, 3, 5, 7] * 5)
    assert all((example.pixels.numpy() == decode(example.photo)).all() for example in examples)
    assert len(threads) == STEPS and threads.count(threading.get_ident()) == 1


class MapStandIn:
    """Notes the threads that read it."""

    height, width = 24, 32

    def __init__(self, fault=None):
        self.threads = []
        self._fault = fault

    def rows(self, indices):
        self.threads.append(threading.get_ident())
        if self._fault:
            raise self._fault
        return indices.float()[:, None, None].expand(-1, self.width, 5)


def test_a_step_finds_its_rows_of_the_map_read_and_learns_the_same(files):
    photos = Photos(files, CPU)
    fed, direct = fit_for(photos, semantic_head=True), fit_for(photos, semantic_head=True)
    feature_map = MapStandIn()
    feed = Feed(fed, photos, range(len(photos)), lambda _: feature_map)
    for step in range(6):
        example = feed.example(step)
        loss = fed.step(step, example).terms["features"]
        assert loss == direct.step(step, example._replace(features=MapStandIn())).terms["features"]
    feed.close()
    assert feature_map.threads.count(threading.get_ident()) == 1  # Nothing comes before the first step.


def test_a_fault_in_reading_ahead_is_raised_at_its_own_step(files):
    photos = Photos(files, CPU)
    fit = fit_for(photos, semantic_head=True)
    third = Feed(fit, photos, range(len(photos))).example(2).photo
    feed = Feed(fit, photos, range(len(photos)), lambda photo: MapStandIn(photo == third and InputError("damaged")))
    assert feed.example(0).photo != feed.example(1).photo
    with pytest.raises(InputError, match="damaged"):
        feed.example(2)
