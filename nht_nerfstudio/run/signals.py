"""Stopping a run cleanly on Ctrl-C or SIGTERM."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from nht_nerfstudio.training import ranks

# By the shell's convention, a process that a signal ends exits with this plus the signal's number.
_EXIT_STATUS_BASE = 128
_SECONDS_PER_POLL = 0.1


class StopSignals:
    """Notes the first signal, so that the step can finish and the run can save. A second one acts as usual."""

    def __init__(self) -> None:
        self.received: int | None = None
        """The number of the signal, once one has come."""

    @contextmanager
    def caught(self, on_signal: Callable[[], None]) -> Iterator[None]:
        """Catches the signals within the block. Python allows that only in the main thread, so others catch none."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        previous_handlers = {number: signal.getsignal(number) for number in numbers}

        def restore() -> None:
            for number, handler in previous_handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

        def handle(number: int, _frame: object) -> None:
            self.received = number
            restore()
            if ranks.rank_count() > 1:  # The launcher of several ranks may pass the signal on a second time.
                signal.signal(signal.SIGTERM, handle)
            on_signal()

        for number in numbers:
            signal.signal(number, handle)
        try:
            yield
        finally:
            restore()

    def any_rank_received(self, device: str) -> bool:
        """Tells every rank of a signal that one of them received. All ranks must call this at the same step."""
        number = torch.tensor(self.received or 0, device=device)
        ranks.max_over_ranks(number)
        if not number:
            return False
        self.received = int(number)
        return True

    def wait(self) -> None:
        while self.received is None:
            time.sleep(_SECONDS_PER_POLL)

    def exit_if_received(self) -> None:
        if self.received is not None:
            raise SystemExit(_EXIT_STATUS_BASE + self.received)
