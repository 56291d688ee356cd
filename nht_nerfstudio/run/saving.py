"""When a run saves a checkpoint. formats/checkpoint.py has the file itself."""

import math
import time
from pathlib import Path

from nht_nerfstudio.formats.checkpoint import write_checkpoint
from nht_nerfstudio.run.run import Run
from nht_nerfstudio.training import ranks

SECONDS_PER_SAVE = 45.0
# A GPU trains much faster than it saves. Between saves, it trains at least this many times as long as a save takes.
_GPU_TRAINING_PER_SAVING = 20


class CheckpointSaver:
    """Saves a run into `folder`, and keeps the clock that says when the next save is due."""

    def __init__(self, folder: Path, seconds_per_save: float = SECONDS_PER_SAVE, only_latest: bool = True) -> None:
        self.folder = folder
        self._seconds_per_save = seconds_per_save
        self._only_latest = only_latest
        self._steps_saved = 0
        self._next_save = math.inf

    @property
    def has_saved(self) -> bool:
        return self._steps_saved > 0

    def start_clock(self) -> None:
        self._next_save = time.monotonic() + self._seconds_per_save

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, run: Run, is_stopping: bool) -> None:
        """Saves on the first rank, unless that step is saved already.

        While steps are being skipped as not finite, the last good checkpoint stays, unless the run is stopping.
        """
        began = time.monotonic()
        if ranks.rank() != 0 or run.steps_taken == self._steps_saved:
            return
        if not is_stopping and run.fit.skipped_in_a_row:
            return
        write_checkpoint(self.folder, run.checkpoint(), self._only_latest)
        self._steps_saved = run.steps_taken

        ended = time.monotonic()
        interval = self._seconds_per_save
        if run.capture.device.type != "cpu":
            interval = max(interval, _GPU_TRAINING_PER_SAVING * (ended - began))
        self._next_save = ended + interval
