"""The trainer: it starts a `Run` from ns-train's config, steps it from nerfstudio's loop, and saves it."""

from contextlib import closing

import torch

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.errors import exit_on_input_error
from nht_nerfstudio.plugin import processes
from nht_nerfstudio.plugin.pipeline import NHTPipeline
from nht_nerfstudio.plugin.request import (
    announce,
    choose_device,
    fill_in,
    find_capture,
    read_resume_point,
    request_from,
)
from nht_nerfstudio.plugin.settings import RunSettings
from nht_nerfstudio.plugin.workarounds.devices import true_local_rank
from nht_nerfstudio.plugin.workarounds.run_folder import training_in
from nht_nerfstudio.plugin.workarounds.training_loop import OwnStepTrainer, StepReport, TestMode
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.run.card import resolve_for_device
from nht_nerfstudio.run.run import Run
from nht_nerfstudio.run.saving import CheckpointSaver
from nht_nerfstudio.run.settings import ANY_CAPTURE, resolve
from nht_nerfstudio.run.signals import StopSignals
from nht_nerfstudio.run.supervision import STEPS_PER_CHECK, Supervisor
from nht_nerfstudio.training import ranks


class NHTTrainer(OwnStepTrainer):
    config: RunSettings
    pipeline: NHTPipeline
    run: Run

    def __init__(self, config: RunSettings, local_rank: int = 0, world_size: int = 1) -> None:
        local_rank = true_local_rank(local_rank)
        with exit_on_input_error():
            self._fallback_warning = choose_device(config, local_rank)
        processes.join(config.machine, local_rank)
        super().__init__(config, local_rank, ranks.rank_count())
        self._saver = CheckpointSaver(self.checkpoint_dir, config.seconds_per_save, config.save_only_latest_checkpoint)
        self._signals = StopSignals()

    def setup(self, test_mode: TestMode = "val") -> None:
        with exit_on_input_error():
            resumed = self._resumed = read_resume_point(self.config, torch.device(self.device))
            self._request = request_from(self.config, None if resumed is None else resumed.checkpoint)
            # This finds a wrong flag before any long work, and tells the pipeline how to read the capture.
            fill_in(self.config, resolve(self._request, ANY_CAPTURE))
            announce(self._request)
            find_capture(self.config, None if resumed is None else resumed.path)
            super().setup(test_mode)
        del self._resumed, self._request  # The run has its own copy of the checkpoint, so this frees its memory.
        self.config.save_config()

    def start_run(self) -> None:
        datamanager = self.pipeline.datamanager
        capture = datamanager.capture
        capture.load(datamanager.config.cache_gigabytes, datamanager.config.cache_images == "gpu")
        settings = resolve_for_device(self._request, capture.size(), capture.device)
        fill_in(self.config, settings)
        self.run = Run(capture, settings, self._resumed)
        self._supervisor = Supervisor(self.run, self._saver)

        self._start_step = self.run.steps_taken
        self.pipeline.model.scene = self.run.scene
        self.pipeline.show_corrections(self.run.fit.state())
        datamanager.show_photos_as(self.run.scene)
        say(self.run.describe())

    def train(self) -> None:
        self.stop_training = False
        with exit_on_input_error(), threads_to_kernels(), closing(self.run), self._signals.caught(self._on_signal):
            self._train_in_folder()
        processes.leave()
        self._signals.exit_if_received()

    def _train_in_folder(self) -> None:
        with training_in(self.config.get_base_dir()):
            super().train()

    def take_step(self, step: int) -> StepReport:
        loss = self._supervisor.step()
        self.pipeline.model.scene = self.run.scene
        is_check = ranks.rank_count() > 1 and self.run.steps_taken % STEPS_PER_CHECK == 0
        if is_check and self._signals.any_rank_received(self.device):
            self.stop_training = True
        if self._saver.is_due():
            self.save_checkpoint(step)
        metrics = {"psnr": loss.psnr, "primitives": len(self.run.scene), "seconds_left": self._supervisor.seconds_left}
        return StepReport(loss.total, loss.terms, metrics)

    def save_checkpoint(self, step: int) -> None:
        """Saves the last step that was taken. `step` is ignored, since it is one ahead when the stock loop stops."""
        self._saver.save(self.run, self.stop_training)

    def _on_signal(self) -> None:
        if ranks.rank_count() == 1:
            self.stop_training = True
        else:  # Several ranks stop together at their next check, which a paused run would never reach.
            self.training_state = "training"

    def _after_train(self) -> None:
        if self._signals.received is not None and not self.run.is_finished:
            self._supervisor.stop("add")
            return
        self._supervisor.conclude(self.config.get_base_dir())
        if self._fallback_warning is not None:  # The same warning at the start has long scrolled away.
            warn(self._fallback_warning)
        super()._after_train()

    def _train_complete_viewer(self) -> None:
        """Keeps the viewer up until a signal comes, unless other ranks are waiting for this one."""
        if self.viewer_state is not None and self._signals.received is None and ranks.rank_count() == 1:
            self.run.release()
            self.viewer_state.training_complete()
            say("The viewer stays open. Press Ctrl-C to quit.")
            self._signals.wait()
        self._signals.received = None  # The run is complete, so the command succeeds.
