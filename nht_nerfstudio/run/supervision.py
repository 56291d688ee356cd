"""Looking after a run as it trains: its pace, its checkpoints, divergence, and what is said at its end."""

import shlex
import time
from pathlib import Path

from nht_nerfstudio.console import duration, say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.run.pace import Pace
from nht_nerfstudio.run.reporting import report_on_run
from nht_nerfstudio.run.run import Run
from nht_nerfstudio.run.saving import CheckpointSaver
from nht_nerfstudio.training.loss import Loss

STEPS_PER_CHECK = 10
"""Reading a result waits for the device, so that happens only at every so many steps."""
_MAX_SKIPPED_IN_A_ROW = 20


class Supervisor:
    """Takes the steps of a run for `ns-train` and for `nht train`."""

    def __init__(self, run: Run, saver: CheckpointSaver) -> None:
        self._run = run
        self._saver = saver
        self._pace = Pace()
        self._first_step = run.steps_taken

    @property
    def seconds_left(self) -> float:
        return self._pace.seconds_for(1 - self._run.settings.schedule.work_done(self._run.steps_taken))

    def step(self) -> Loss:
        run = self._run
        began = time.monotonic()
        if run.steps_taken == self._first_step:
            self._saver.start_clock()
        loss = run.step()
        if run.steps_taken % STEPS_PER_CHECK == 0:
            self._check_for_divergence()
        work_done = run.settings.schedule.work_done
        self._pace.add_step(time.monotonic() - began, work_done(run.steps_taken) - work_done(run.steps_taken - 1))
        return loss

    def stop(self, command: str) -> None:
        """Saves an unfinished run. `command` tells what --load-dir must follow, for the run to go on."""
        self._saver.save(self._run, is_stopping=True)
        message = f"\nStopped after {self._run.steps_taken:,} of {self._run.settings.schedule.steps:,} steps."
        if self._saver.has_saved:
            message += f" To go on, {command} --load-dir {shlex.quote(str(self._saver.folder))}"
        say(message)

    def conclude(self, folder: Path) -> None:
        """Says what training has done. A finished run is saved, and gets its report in that folder."""
        run = self._run
        if steps := run.steps_taken - self._first_step:
            say(f"\nTrained {steps:,} steps in {duration(run.seconds)} ({run.seconds:.1f} s).")
        if run.fit.skipped_in_all:
            say(f"{int(run.fit.skipped_in_all)} steps were skipped because their loss or gradient was not finite.")
        if findings := run.fit.findings():
            say(f"Found in the photos, and corrected: {'; '.join(findings)}.")
        if run.is_finished:
            self._saver.save(run, is_stopping=True)  # Whatever happens to the report, the run is safe.
            report_on_run(folder, run)

    def _check_for_divergence(self) -> None:
        skipped = int(self._run.fit.skipped_in_a_row)
        if skipped < _MAX_SKIPPED_IN_A_ROW:
            return
        message = (
            f"The loss or its gradient has not been finite for {skipped} steps in a row, so training stops at step "
            f"{self._run.steps_taken:,}. Lower the learning rates, or check the poses."
        )
        if self._saver.has_saved:
            message += f" The checkpoint in {self._saver.folder} is from before that."
        raise InputError(message)
