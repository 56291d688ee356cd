"""Telling the user how an export is going."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track

T = TypeVar("T")

_SECONDS_PER_LOG_LINE = 10


def tell(message: str) -> None:
    print(message, flush=True)


def progress(items: Iterable[T], total: int, what: str) -> Iterator[T]:
    """A bar on a terminal, and a line now and then in a log."""
    console = Console()
    if console.is_terminal:
        yield from track(items, what, total, console=console, transient=True)
        return
    printed = -float("inf")
    for done, item in enumerate(items):
        if time.monotonic() - printed >= _SECONDS_PER_LOG_LINE:
            printed = time.monotonic()
            tell(f"{what}: {done} of {total}")
        yield item
