from dataclasses import replace

import pytest
import torch

from nht_nerfstudio.primitives.kind import SplitOptions
from nht_nerfstudio.reduction import fewer, rounding, sizing, teacher
from tests.samples import sample


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(fewer, "STEPS", 60)
    monkeypatch.setattr(fewer, "_SCORING_VIEWS", 6)
    monkeypatch.setattr(rounding, "STEPS", 30)
    monkeypatch.setattr(rounding, "_MEASURING_VIEWS", 12)
    monkeypatch.setattr(teacher, "_NEAR_VIEWS", 40)
    monkeypatch.setattr(teacher, "_STRAY_VIEWS", 8)
    monkeypatch.setattr(sizing, "_SMALL_BYTES", 1000)


@pytest.fixture
def large_scene():
    """Gives a stored scene with each primitive split again and again, to at least so many."""

    def split(count, name="gaussian"):
        scene = sample(name)
        primitives = scene.primitives
        while (present := len(primitives.means)) < count:
            options = SplitOptions(scene.appearance.textured)
            parts = primitives.kind.split(primitives, torch.ones(present), 3 * present, options, torch.Generator())
            primitives = parts.replacements.joined(parts.additions)
        return replace(scene, primitives=primitives)

    return split
