"""The trainer: it starts a `Fit`, feeds it photos from nerfstudio's loop, and saves it.

training/fit.py has the step itself. resuming.py, checkpoints.py and signals.py have the jobs that their names say.
"""

import time
from contextlib import closing
from typing import TYPE_CHECKING

import torch

from nht_nerfstudio.console import duration, say, warn
from nht_nerfstudio.errors import InputError, exit_on_input_error
from nht_nerfstudio.initialisation.start import first_scene
from nht_nerfstudio.plugin import processes
from nht_nerfstudio.plugin.checkpoints import CheckpointSaver
from nht_nerfstudio.plugin.feed import Feed
from nht_nerfstudio.plugin.pipeline import NHTPipeline
from nht_nerfstudio.plugin.progress import Pace
from nht_nerfstudio.plugin.reporting import report_on_run
from nht_nerfstudio.plugin.resolve import resolve_budget, resolve_data, resolve_device, resolve_recipe
from nht_nerfstudio.plugin.resuming import ResumePoint, read_resume_point, resume_fit
from nht_nerfstudio.plugin.settings import RunSettings
from nht_nerfstudio.plugin.signals import StopSignals
from nht_nerfstudio.plugin.workarounds.devices import true_local_rank
from nht_nerfstudio.plugin.workarounds.training_loop import OwnStepTrainer, StepReport, TestMode
from nht_nerfstudio.render.native import runs_cuda_kernels, threads_to_kernels
from nht_nerfstudio.semantics.start import with_first_head
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.checks import require_correct_kernels
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.schedule import Schedule

if TYPE_CHECKING:
    from nht_nerfstudio.semantics.maps import FeatureMaps

# Looking for divergence and for other ranks' signals waits for the device, so it does not happen at every step.
_STEPS_PER_CHECK = 10
_MAX_SKIPPED_IN_A_ROW = 20


class NHTTrainer(OwnStepTrainer):
    config: RunSettings
    pipeline: NHTPipeline
    fit: Fit

    def __init__(self, config: RunSettings, local_rank: int = 0, world_size: int = 1) -> None:
        local_rank = true_local_rank(local_rank)
        with exit_on_input_error():
            self._fallback_warning = resolve_device(config, local_rank)
        processes.join(config.machine, local_rank)
        super().__init__(config, local_rank, ranks.rank_count())
        self._resume_point: ResumePoint | None = None
        self._feature_maps: FeatureMaps | None = None
        self._saver = CheckpointSaver(config, self.checkpoint_dir)
        self._signals = StopSignals()
        self._pace = Pace()
        self._steps_taken = 0
        self._start_seconds = 0.0
        self._first_step_began = 0.0
        self._last_step_ended = 0.0

    def setup(self, test_mode: TestMode = "val") -> None:
        with exit_on_input_error():
            self._resume_point = read_resume_point(self.config, torch.device(self.device))
            resolve_recipe(self.config, None if self._resume_point is None else self._resume_point.checkpoint)
            resolve_data(self.config, None if self._resume_point is None else self._resume_point.path)
            super().setup(test_mode)
        self.config.save_config()

    def start_run(self) -> None:
        datamanager = self.pipeline.datamanager
        schedule = self._make_schedule()
        if runs_cuda_kernels(self.pipeline.model.device_indicator_param):
            require_correct_kernels(torch.device(self.device), schedule.recipe, schedule.recipe.semantic_head)
        if schedule.recipe.semantic_head:
            self._feature_maps = datamanager.load_feature_maps()
        self._photos = datamanager.load_photos()
        self._trusted_photos = datamanager.trusted_photos(schedule.recipe)
        if self._resume_point is None:
            self._start_anew(schedule)
        else:
            self._resume(self._resume_point, schedule)
            self._resume_point = None  # The run has its own copy, so this frees the checkpoint's memory.
        self.pipeline.model.scene = self.fit.scene
        datamanager.show_photos_as(self.fit.scene)
        self._feed = self._make_feed()

        where = f" in {ranks.rank_count()} processes" if ranks.rank_count() > 1 else ""
        say(
            f"Training{where} on {len(self._trusted_photos)} photos, with {datamanager.held_out} held out: "
            f"{schedule.steps:,} steps, "
            f"from {len(self.fit.scene):,} to at most {schedule.recipe.max_primitives:,} primitives."
        )

    def train(self) -> None:
        self.stop_training = False
        with exit_on_input_error(), threads_to_kernels(), closing(self._feed), self._signals.caught(self._on_signal):
            super().train()
        processes.leave()
        self._signals.exit_if_received()

    def take_step(self, step: int) -> StepReport:
        began = time.monotonic()
        if step == self._start_step:
            self._first_step_began = began
            self._saver.start_clock()

        loss = self.fit.step(step, self._feed.example(step))
        self.pipeline.model.scene = self.fit.scene
        self._steps_taken = step + 1
        if self._steps_taken % _STEPS_PER_CHECK == 0:
            self._check_for_divergence()
            if ranks.rank_count() > 1 and self._signals.any_rank_received(self.device):
                self.stop_training = True

        self._last_step_ended = time.monotonic()
        work_done = self.fit.schedule.work_done(step + 1)
        self._pace.add_step(self._last_step_ended - began, work_done - self.fit.schedule.work_done(step))
        if self._saver.is_due():
            self.save_checkpoint(step)
        metrics = {
            "psnr": loss.psnr,
            "primitives": len(self.fit.scene),
            "seconds_left": self._pace.seconds_for(1 - work_done),
        }
        return StepReport(loss.total, loss.terms, metrics)

    def save_checkpoint(self, step: int) -> None:
        """Saves the last step that was taken. `step` is ignored, since it is one ahead when the stock loop stops."""
        self._saver.save(self.fit, self._steps_taken, self.stop_training)

    def _make_schedule(self) -> Schedule:
        steps = resolve_budget(self.config, self.pipeline.datamanager.capture_size())
        schedule = Schedule(self.config.pipeline.model.recipe(), steps)
        schedule.recipe.check()
        return schedule

    def _start_anew(self, schedule: Schedule) -> None:
        datamanager = self.pipeline.datamanager
        seed = self.config.machine.seed
        training_set = datamanager.training_set(self._trusted_photos)
        began = time.monotonic()
        scene, units = first_scene(training_set, schedule.recipe, seed)
        self._start_seconds = time.monotonic() - began
        basis = None
        if self._feature_maps is not None:
            basis = self._feature_maps.basis
            paths = datamanager.train_dataset.image_filenames
            scene, units = with_first_head(scene, units, self._feature_maps, paths, training_set.cameras)
        pose_optimizer = self.pipeline.model.pose_optimizer
        centres = datamanager.camera_centres
        self.fit = Fit(scene, schedule, units, seed, len(self._photos), pose_optimizer, centres, basis)

    def _resume(self, point: ResumePoint, schedule: Schedule) -> None:
        self.fit = resume_fit(point, self.pipeline, schedule, self.config.machine.seed)
        self._start_step = point.steps_taken
        self._steps_taken = point.steps_taken
        say(f"Resuming {point.path} at step {point.steps_taken:,}.")

    def _make_feed(self) -> Feed:
        maps = self._feature_maps
        paths = self.pipeline.datamanager.train_dataset.image_filenames
        feature_map = None if maps is None else lambda photo: maps.get(paths[photo])
        return Feed(self.fit, self._photos, self._trusted_photos, feature_map)

    def _check_for_divergence(self) -> None:
        skipped = int(self.fit.skipped_in_a_row)
        if skipped < _MAX_SKIPPED_IN_A_ROW:
            return
        message = (
            f"The loss or its gradient has not been finite for {skipped} steps in a row, so training stops at step "
            f"{self._steps_taken:,}. Lower the learning rates, or check the poses."
        )
        if self._saver.has_saved:
            message += f" The checkpoint in {self.checkpoint_dir} is from before that."
        raise InputError(message)

    def _on_signal(self) -> None:
        if ranks.rank_count() == 1:
            self.stop_training = True
        else:  # Several ranks stop together at their next check, which a paused run would never reach.
            self.training_state = "training"

    def _after_train(self) -> None:
        if self._signals.received is not None and self._steps_taken < self.fit.schedule.steps:
            self.save_checkpoint(self.step)
            message = f"\nStopped after {self._steps_taken:,} of {self.fit.schedule.steps:,} steps."
            if self._saver.has_saved:
                message += f" To go on, add --load-dir {self.checkpoint_dir}"
            say(message)
            return
        if self._steps_taken > self._start_step:
            seconds = self._start_seconds + self._last_step_ended - self._first_step_began
            say(f"\nTrained {self._steps_taken - self._start_step:,} steps in {duration(seconds)} ({seconds:.1f} s).")
        if self.fit.skipped_in_all:
            say(f"{int(self.fit.skipped_in_all)} steps were skipped because their loss or gradient was not finite.")
        if self._steps_taken == self.fit.schedule.steps:
            self.save_checkpoint(self.step)  # Whatever happens to the report, the run is safe.
            report_on_run(self.config.get_base_dir(), self.pipeline.datamanager, self.fit, self._trusted_photos)
        if self._fallback_warning is not None:  # The same warning at the start has long scrolled away.
            warn(self._fallback_warning)
        super()._after_train()

    def _train_complete_viewer(self) -> None:
        """Keeps the viewer up until a signal comes, unless other ranks are waiting for this one."""
        if self.viewer_state is not None and self._signals.received is None and ranks.rank_count() == 1:
            self.viewer_state.training_complete()
            say("The viewer stays open. Press Ctrl-C to quit.")
            self._signals.wait()
        self._signals.received = None  # The run is complete, so the command succeeds.
