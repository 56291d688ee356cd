"""The progress that ns-train prints."""

import sys
import time
from collections import deque
from typing import Any

from nerfstudio.utils.writer import EVENT_STORAGE, GLOBAL_BUFFER, LocalWriter

_METRICS_EVENT = "Train Metrics Dict"
_SECONDS_PER_LOG_LINE = 10


class ProgressWriter(LocalWriter):
    """One line with the PSNR and the time left. It is rewritten on a terminal, and repeated now and then in a log."""

    def __init__(self, config: Any, banner_messages: list[str] | None = None) -> None:
        super().__init__(config, banner_messages)
        self._banner = banner_messages or []
        self._psnrs: deque[float] = deque(maxlen=10)
        self._printed = -float("inf")

    def write_stats_log(self, step: int) -> None:
        for event in EVENT_STORAGE:
            if event["name"] == _METRICS_EVENT:
                self._show(event["step"], event["event"])

    def _show(self, step: int, metrics: dict[str, Any]) -> None:
        while self._banner:
            print(self._banner[0])
            self._banner = self._banner[1:]
        self._psnrs.append(float(metrics["psnr"]))
        line = (
            f"step {step} of {GLOBAL_BUFFER['max_iter']} | {duration(metrics['seconds_left'])} left | "
            f"PSNR {sum(self._psnrs) / len(self._psnrs):.2f} dB | {metrics['primitives']:,} primitives"
        )
        if sys.stdout.isatty():
            print(f"\x1b[K{line}\r", end="", flush=True)
        elif time.monotonic() - self._printed >= _SECONDS_PER_LOG_LINE:
            self._printed = time.monotonic()
            print(line, flush=True)


class Stopwatch:
    """Tells the time left from the pace of the latest steps."""

    def __init__(self) -> None:
        self._seconds = self._work = 0.0

    def seconds_left(self, seconds: float, work: float, work_left: float) -> float:
        """After a step that took `seconds` for that share of the work."""
        self._seconds, self._work = 0.98 * self._seconds + seconds, 0.98 * self._work + work
        return work_left * self._seconds / self._work


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60} h {minutes % 60:02d} min" if minutes >= 60 else f"{minutes} min {rest:02d} s"
