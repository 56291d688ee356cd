"""The progress that ns-train prints."""

from collections import deque
from typing import Any

from nerfstudio.utils.writer import EVENT_STORAGE, GLOBAL_BUFFER, LocalWriter

from nht_nerfstudio.console import say
from nht_nerfstudio.run.pace import TrainingStatus

# nerfstudio's loop logs the metrics of a step under this name.
_METRICS_EVENT = "Train Metrics Dict"


class ProgressWriter(LocalWriter):
    """Shows one status line with the time left and the PSNR, in place of nerfstudio's table."""

    def __init__(self, config: Any, banner_messages: list[str] | None = None) -> None:
        super().__init__(config, banner_messages)
        self._unprinted_banner = deque(banner_messages or [])
        self._status = TrainingStatus()

    def write_stats_log(self, step: int) -> None:
        for event in EVENT_STORAGE:
            if event["name"] == _METRICS_EVENT:
                self._show(event["step"], event["event"])

    def _show(self, step: int, metrics: dict[str, Any]) -> None:
        while self._unprinted_banner:
            say(self._unprinted_banner.popleft())
        self._status.show_step(
            step, GLOBAL_BUFFER["max_iter"], metrics["seconds_left"], metrics["psnr"], metrics["primitives"]
        )
