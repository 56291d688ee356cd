"""A run: a `Fit` that has been started or resumed on a capture, and is fed its photos."""

import time
from dataclasses import replace
from pathlib import Path

import torch

from nht_nerfstudio.console import say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.checkpoint import Checkpoint
from nht_nerfstudio.initialisation.background import with_rough_backdrops
from nht_nerfstudio.initialisation.start import first_scene
from nht_nerfstudio.render.native import runs_cuda_kernels, threads_to_kernels
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.run.card import resolve_for_device
from nht_nerfstudio.run.depths import depths_for, sparsity_of
from nht_nerfstudio.run.feed import Feed
from nht_nerfstudio.run.reading import PlacedCapture, open_capture
from nht_nerfstudio.run.resuming import ResumePoint, check_resumable
from nht_nerfstudio.run.settings import ANY_CAPTURE, Request, Settings, resolve
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.semantics.start import with_first_head
from nht_nerfstudio.stereo.depths import PhotoDepths
from nht_nerfstudio.stereo.free_space import FreeSpace
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.checks import require_correct_kernels
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.loss import Loss
from nht_nerfstudio.training.units import Units


def start_run(data: Path | PlacedCapture, request: Request) -> "Run":
    """Starts a new run on a capture with poses, as ns-train would. It writes no files."""
    settings = resolve(request, ANY_CAPTURE)
    placed = open_capture(data, settings.data) if isinstance(data, Path) else data
    capture = RunCapture(placed, torch.device(request.device_type), settings.data.feature_folder)
    capture.load()
    return Run(capture, resolve_for_device(request, capture.size(), capture.device))


class Run:
    """Starts on a capture that has been loaded, or goes on from the point at which a run is `resumed`."""

    def __init__(self, capture: RunCapture, settings: Settings, resumed: ResumePoint | None = None) -> None:
        self.capture = capture
        self.settings = settings
        recipe = settings.schedule.recipe
        if runs_cuda_kernels(torch.empty(0, device=capture.device)):
            require_correct_kernels(capture.device, recipe, recipe.semantic_head)
        self._maps = capture.feature_maps if recipe.semantic_head else None
        if recipe.rough_backdrop:
            capture.photos.summaries = with_rough_backdrops(capture.photos.summaries)
        self.trusted_photos = capture.trusted_photos(recipe)
        """The indices of the training photos that the run trains on."""

        began = time.monotonic()
        depths_by_photo = depths_for(capture, self.trusted_photos, settings)
        capture.photos.depths = {index: one.bounds for index, one in depths_by_photo.items()}
        depths = list(depths_by_photo.values())
        self.fit = self._start(depths) if resumed is None else self._resume(resumed, depths)
        self.seconds = time.monotonic() - began
        """The time that this process has trained: the search for depths and seed points, and the steps."""
        self.steps_taken = 0 if resumed is None else resumed.steps_taken

        maps = self._maps
        paths = capture.placed.training.paths
        feature_map = None if maps is None else lambda photo: maps.get(paths[photo])
        self._feed = Feed(self.fit, capture.photos, self.trusted_photos, feature_map)

    @property
    def scene(self) -> Scene:
        """The scene as it stands. It shares memory with the run."""
        return self.fit.scene

    @property
    def is_finished(self) -> bool:
        return self.steps_taken >= self.settings.schedule.steps

    def step(self) -> Loss:
        began = time.monotonic()
        loss = self.fit.step(self.steps_taken, self._feed.example(self.steps_taken))
        self.steps_taken += 1
        self.seconds += time.monotonic() - began
        return loss

    def finish(self) -> Scene:
        """Takes all the steps that are left."""
        with threads_to_kernels():
            while not self.is_finished:
                self.step()
        self.close()
        return self.scene

    def close(self) -> None:
        """Ends the threads that read photos ahead."""
        self._feed.close()

    def release(self) -> None:
        """Gives back the memory that only training needs. After this, only the scene is of use."""
        self.close()
        self.fit.release()
        if self.capture.device.type == "cuda":
            torch.cuda.empty_cache()

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            step=self.steps_taken - 1,
            scene=self.scene,
            schedule=self.settings.schedule,
            units=self.fit.units,
            seed=self.settings.seed,
            state=self.fit.state(),
            data=self.settings.data.record(),
        )

    def describe(self) -> str:
        schedule = self.settings.schedule
        where = f" in {ranks.rank_count()} processes" if ranks.rank_count() > 1 else ""
        return (
            f"Training{where} on {len(self.trusted_photos)} photos, with {self.capture.held_out} held out: "
            f"{schedule.steps:,} steps, "
            f"from {len(self.scene):,} to at most {schedule.recipe.max_primitives:,} primitives."
        )

    def _start(self, depths: list[PhotoDepths]) -> Fit:
        training_set = self.capture.training_set(self.trusted_photos, depths)
        scene, units = first_scene(training_set, self.settings.schedule.recipe, self.settings.seed)
        if self._maps is not None:
            paths = self.capture.placed.training.paths
            scene, units = with_first_head(scene, units, self._maps, paths, training_set.cameras)
        return self._fit_from(scene, units, depths)

    def _resume(self, point: ResumePoint, depths: list[PhotoDepths]) -> Fit:
        check_resumable(point, self.capture, self.settings.schedule)
        scene = point.checkpoint.scene
        if scene.head is not None and scene.head.codes is not None:
            say("Training drops the head that `nht features` added. Add it again afterwards.")
            scene = replace(scene, head=None)
        fit = self._fit_from(scene, point.checkpoint.units, depths)
        try:
            fit.restore(point.checkpoint.state)
        except InputError as error:
            raise InputError(f"{point.path} cannot be resumed: {error}. Use another checkpoint.") from None
        say(f"Resuming {point.path} at step {point.steps_taken:,}.")
        return fit

    def _fit_from(self, scene: Scene, units: Units, depths: list[PhotoDepths]) -> Fit:
        points = self.capture.placed.points
        sparsity = 0.0
        if self.settings.schedule.recipe.dropout:
            sparsity = sparsity_of(depths, len(self.trusted_photos), points.positions)
        if sparsity > 0:
            say("The photos overlap little, so training gives up some sharpness to hold together between them.")
        return Fit(
            scene,
            self.settings.schedule,
            units,
            seed=self.settings.seed,
            photos=len(self.capture.photos),
            trained_photos=len(self.trusted_photos),
            camera_centres=self.capture.camera_centres,
            free_space=FreeSpace(depths, self.capture.device) if depths else None,
            seed_points=points,
            sparsity=sparsity,
            feature_basis=None if self._maps is None else self._maps.basis,
        )
