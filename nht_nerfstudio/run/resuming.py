"""Checking that a run can go on from a checkpoint."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.checkpoint import Checkpoint
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.semantics.components import spans
from nht_nerfstudio.training.schedule import Schedule


class ResumePoint(NamedTuple):
    path: Path
    checkpoint: Checkpoint

    @property
    def steps_taken(self) -> int:
        return self.checkpoint.step + 1


def is_placed_by(scene: Scene, to_capture: Tensor) -> bool:
    """Tells whether cameras with that map [4, 4] to their capture's coordinates are in the scene's.

    The normalisation follows from all the poses, so adding a single photo changes it.
    """
    change = torch.linalg.solve(scene.to_capture, to_capture)
    return torch.allclose(change, torch.eye(4, dtype=torch.float64), rtol=0, atol=1e-4)


def check_resumable(point: ResumePoint, capture: RunCapture, schedule: Schedule) -> None:
    """Raises InputError if the run cannot go on with this capture and schedule."""
    scene = point.checkpoint.scene
    if point.steps_taken >= schedule.steps:
        raise InputError(
            f"{point.path} has taken {point.steps_taken} steps already. To go on, give a larger --max-num-iterations."
        )
    if not is_placed_by(scene, capture.placed.to_capture):
        raise InputError(
            f"{point.path} cannot be resumed: the capture is not placed as it was in that run. Give the same photos, "
            "poses and dataparser, or train anew."
        )
    if schedule.recipe.semantic_head and scene.head is not None:
        learnt = len(scene.head.matrix)
        maps = capture.feature_maps
        if learnt != maps.channels:
            raise InputError(f"{point.path} has learnt {learnt} channels, not {maps.channels}. Give its own maps.")
        if maps.basis is not None and not spans(maps.basis, scene.head.matrix.cpu()):
            raise InputError(f"{point.path} has learnt other principal components than these maps'. Give its own maps.")
