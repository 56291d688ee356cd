"""A capture with its photos decoded, and what a run measures in them before it starts."""

import statistics
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.initialisation.background import choose_background
from nht_nerfstudio.initialisation.start import TrainingSet
from nht_nerfstudio.run.budget import CaptureSize
from nht_nerfstudio.run.photos import Photos
from nht_nerfstudio.run.reading import PlacedCapture
from nht_nerfstudio.stereo.depths import PhotoDepths
from nht_nerfstudio.training.example import Colour
from nht_nerfstudio.training.recipe import Recipe

if TYPE_CHECKING:
    from nht_nerfstudio.semantics.maps import FeatureMaps

DEFAULT_CACHE_GIGABYTES = 2.0


class RunCapture:
    """The photos that a run trains and is scored on. Call `load` before anything that needs their pixels.

    Args:
        placed: The cameras, files and seed points.
        device: The device that trains.
        feature_folder: Where the semantic head's maps are, if not in the usual places.
    """

    def __init__(self, placed: PlacedCapture, device: torch.device, feature_folder: Path | None = None) -> None:
        self.placed = placed
        self.device = device
        self._feature_folder = feature_folder
        self.photos = Photos(placed.training, device)
        self.scored_photos = Photos(placed.scored, device)

    def load(self, gigabytes: float = DEFAULT_CACHE_GIGABYTES, cache_on_device: bool = False) -> None:
        """Checks and decodes every photo. Training photos stay in so much memory, and the rest of them on disk."""
        self.placed.training.check()
        self.placed.scored.check()
        cache_device = self.device if cache_on_device else torch.device("cpu")
        photos = self.photos
        photos.load(gigabytes * 1e9, cache_device, spill=True)
        self.scored_photos.load(0, cache_device)  # This finds a damaged held-out photo now.
        if photos.in_memory < len(photos):
            say(
                f"{photos.in_memory} of {len(photos)} photos fit --pipeline.datamanager.cache-gigabytes {gigabytes:g}. "
                + photos.describe_overflow()
            )

    @cached_property
    def feature_maps(self) -> "FeatureMaps":
        """The feature maps of the photos of both splits. The first use finds them and reads their headers."""
        from nht_nerfstudio.semantics.maps import find_maps

        paths = [*self.placed.training.paths, *self.placed.scored.paths]
        maps = find_maps(paths, self.placed.folder, self._feature_folder)
        say(f"{maps.folders[0]} has maps of {maps.channels} channels for {len(maps)} of {len(set(paths))} photos.")
        return maps

    @cached_property
    def held_out(self) -> int:
        """The number of scored photos that are not trained on."""
        return len(set(self.placed.scored.paths) - set(self.placed.training.paths))

    @property
    def camera_centres(self) -> Tensor:
        """[C, 3] the positions of the training cameras."""
        return self.placed.training.cameras.camera_to_worlds[:, :, 3]

    @property
    def background(self) -> Colour | None:
        """The flat colour that shows where the scene is empty. None if the scene fills the photos."""
        return choose_background(self.photos.summaries, self.placed.alpha_colour)

    def size(self) -> CaptureSize:
        """Measures how much the training photos have to teach."""
        summaries = self.photos.summaries
        cameras = self.placed.training.cameras
        return CaptureSize(
            photos=len(summaries),
            pixels=int((cameras.width * cameras.height).double().mean()),
            coverage=1.0 if self.background is None else statistics.fmean(summary.coverage for summary in summaries),
            detail=statistics.fmean(summary.detail for summary in summaries),
            largest=int((cameras.width * cameras.height).max()),
        )

    def trusted_photos(self, recipe: Recipe) -> list[int]:
        """Returns the indices of the training photos that the recipe trains on, and warns of the others."""
        from nht_nerfstudio.initialisation.misposed import misposed_stretches

        paths = self.placed.training.paths
        poses = self.placed.training.cameras.camera_to_worlds
        stretches = misposed_stretches(poses, self.photos.example) if recipe.leave_out_misposed else []
        for stretch in stretches:
            warn(
                f"The photos from {paths[stretch[0]].name} to {paths[stretch[-1]].name} are posed in the wrong place, "
                "and are not trained on: at both ends the poses leap, although the picture hardly changes. "
                "`nht poses` may pose them better. To keep them, give --pipeline.model.leave-out-misposed False."
            )
        return [index for index in range(len(paths)) if not any(index in stretch for stretch in stretches)]

    def training_set(self, indices: Sequence[int], depths: Sequence[PhotoDepths]) -> TrainingSet:
        """Gathers what a new run's first scene is made from, of those training photos."""
        return TrainingSet(
            cameras=self.placed.training.cameras[torch.tensor(indices)],
            example=lambda index: self.photos.example(indices[index]),
            points=self.placed.points.positions,
            colours=self.placed.points.colours,
            background=self.background,
            to_capture=self.placed.to_capture,
            device=self.device,
            depths=depths,
        )
