"""The one way in which the package prints: messages, warnings and progress.

Text is printed as it is and never read as markup, because a user's file name may look like markup.
This module imports nothing heavy, so that `nht --help` stays instant.
"""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_SECONDS_PER_LOG_LINE = 10
_MAX_SILENT_SECONDS = 11
_CLEAR_LINE = "\x1b[K"
_last_output = 0.0
_last_status = ""


def say(message: str) -> None:
    """Prints a message. In a distributed run, only the first rank prints."""
    if _is_first_rank():
        _print(_over_status_line(message))


def warn(message: str) -> None:
    """Prints something that the user should not miss, although the command goes on. Every rank prints its own."""
    _print(_over_status_line(f"Warning: {message}"))


class StatusLine:
    """A line that changes often. A terminal shows it in place, and a log gets it every ten seconds."""

    def __init__(self) -> None:
        self._last_logged = -float("inf")

    def show(self, text: str) -> None:
        global _last_status
        if not _is_first_rank():
            return
        _last_status = text
        if sys.stdout.isatty():
            _print(f"{_CLEAR_LINE}{text}\r", end="")
        elif time.monotonic() - self._last_logged >= _SECONDS_PER_LOG_LINE:
            self._last_logged = time.monotonic()
            say(text)

    def clear(self) -> None:
        global _last_status
        _last_status = ""
        if sys.stdout.isatty():
            print(_CLEAR_LINE, end="", flush=True)


def last_status() -> str:
    """Returns the status line of the work that is under way, if there is any."""
    return _last_status


def progress(items: Iterable[T], total: int, activity: str) -> Iterator[T]:
    """Yields the items, and shows how many of them are done and how long the rest should take."""
    status = StatusLine()
    began = time.monotonic()
    try:
        for done, item in enumerate(items):
            text = f"{activity}: {done} of {total}"
            if done > 0:
                seconds_left = (time.monotonic() - began) / done * (total - done)
                text += f" | {duration(seconds_left)} left"
            status.show(text)
            yield item
    finally:
        status.clear()


@contextmanager
def never_silent(activity: str) -> Iterator[None]:
    """Whenever nothing has been printed for a while, shows the last status or else `activity`, and the time so far."""
    began = time.monotonic()
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(_MAX_SILENT_SECONDS / 10):
            now = time.monotonic()
            if now - max(began, _last_output) >= _MAX_SILENT_SECONDS and _is_first_rank():
                text = f"{_last_status.partition(' | ')[0] or activity} | {duration(now - began)} so far"
                _print(_over_status_line(text), end="\r" if sys.stdout.isatty() else "\n")

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()


def duration(seconds: float) -> str:
    """Formats a time span, such as "3 min 07 s" or "2 h 15 min"."""
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest:02d} s"
    return f"{minutes // 60} h {minutes % 60:02d} min"


def _print(text: str, end: str = "\n") -> None:
    global _last_output
    _last_output = time.monotonic()
    print(text + end, end="", flush=True)


def _over_status_line(message: str) -> str:
    """On a terminal, a message first wipes the status line that may stand there."""
    return _CLEAR_LINE + message if sys.stdout.isatty() else message


def _is_first_rank() -> bool:
    # A process that has not imported torch cannot be in a process group.
    distributed = sys.modules.get("torch.distributed")
    if distributed is None or not (distributed.is_available() and distributed.is_initialized()):
        return True
    return distributed.get_rank() == 0
