"""The look of each of a capture's photos: as the run has measured it, or else predicted from the other photos."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from nht_nerfstudio.corrections.camera import KINDS
from nht_nerfstudio.corrections.exposure import EXPOSURE_SIZE, VIGNETTE
from nht_nerfstudio.corrections.look import Look
from nht_nerfstudio.corrections.prediction import Clues, predict
from nht_nerfstudio.data.files import natural_order
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.photo_file import open_photo
from nht_nerfstudio.run.photo_files import PhotoFiles
from nht_nerfstudio.scene.viewpoints import pose_coordinates
from nht_nerfstudio.training.extensions.cameras import CameraRefinement
from nht_nerfstudio.training.extensions.steady_exposure import SteadyExposure

# Columns that can make up for each other are predicted together. The gains follow the light, and the offset does not.
_GROUPS: dict[str, list[tuple[slice, Tensor | None]]] = {
    SteadyExposure.name: [(slice(VIGNETTE), torch.tensor([1.0, 1, 1, 0])), (slice(VIGNETTE, EXPOSURE_SIZE), None)],
    CameraRefinement.name: [(kind, None) for kind in KINDS],
}


class Looks:
    """Follows the `state` of a run, which may still be training. It is of no use once photos are added or deleted."""

    def __init__(self, state: Mapping[str, Tensor], training: PhotoFiles, scored: PhotoFiles) -> None:
        self._training = training
        self._scored = scored
        self._tables = {name: state[name] for name in _GROUPS if name in state and len(state[name]) == len(training)}
        self._latest: dict[str, tuple[Tensor, Tensor]] = {}

    def of_scored(self, index: int) -> Look:
        return self._look(len(self._training) + index)

    def of_pose(self, pose: Tensor) -> Look:
        """Returns the look of the photo that was taken from that pose [3, 4], if there is one."""
        matches = (self._poses == pose.cpu().reshape(3, 4)).flatten(1).all(1).nonzero()
        return self._look(int(matches[-1])) if len(matches) else Look()

    def _look(self, place: int) -> Look:
        """`place` counts the training photos first, and then the scored ones."""
        exposures, cameras = (self._of_all_photos(name) for name in _GROUPS)
        return Look(*(None if table is None else table[place] for table in (exposures, cameras)))

    def _of_all_photos(self, name: str) -> Tensor | None:
        """Returns a row for each place, or None if the run corrects nothing of that kind."""
        table = self._tables.get(name)
        if table is None or not table.any():
            return None
        table = table.to("cpu", copy=True)
        if name not in self._latest or not torch.equal(self._latest[name][0], table):
            self._latest[name] = table, torch.cat([self._completed(table, *group) for group in _GROUPS[name]], dim=1)
        return self._latest[name][1]

    def _completed(self, table: Tensor, columns: slice, by_light: Tensor | None) -> Tensor:
        measured = table.any(1).nonzero()[:, 0]
        known = self._clues.rows(measured)
        is_measured, own = (self._clues.times[:, None] == known.times).max(1)
        values = table[measured, columns]
        return values[own].where(is_measured[:, None], predict(values, known, self._clues, by_light))

    @cached_property
    def _poses(self) -> Tensor:
        return torch.cat([files.cameras.camera_to_worlds.cpu() for files in (self._training, self._scored)])

    @cached_property
    def _clues(self) -> Clues:
        """The photos' names give their order in time."""
        paths = [*self._training.paths, *self._scored.paths]
        order = {
            path: time
            for time, path in enumerate(sorted(set(paths), key=lambda path: (path.parent, natural_order(path))))
        }
        spread = float(self._poses[:, :, 3].std(0, correction=0).norm())
        return Clues(
            times=torch.tensor([float(order[path]) for path in paths]),
            places=pose_coordinates(self._poses, spread or 1.0),
            lights=torch.tensor([_log_light(path) for path in paths]),
        )


def _log_light(path: Path) -> float:
    """Returns the logarithm of time * ISO / aperture^2, or NaN. A setting that is not given counts as constant."""
    try:
        tags = open_photo(path).tags
    except InputError:
        return math.nan
    seconds, iso, aperture = (tags.number(name) for name in ("ExposureTime", "ISOSpeedRatings", "FNumber"))
    if seconds <= 0 or iso < 0:
        return math.nan
    return math.log(seconds * (iso or 1) / (aperture or 1) ** 2)
