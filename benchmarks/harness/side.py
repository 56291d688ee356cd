"""The process in which one side runs a subject. turns.py starts it, with the Python of that side's commit."""

import functools
import importlib
import os
import signal
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import tyro

from benchmarks.harness.running import link, next_turn


def main(descriptor: int) -> None:
    # If the other side fails, this one must unwind, so that the processes which it has started end too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    os.set_inheritable(descriptor, False)
    link.connection = Connection(descriptor)
    subject, arguments, callers_folder, link.forked_jobs = link.connection.recv()
    link.connection.recv()
    function = getattr(importlib.import_module(subject.module), subject.function)

    @functools.wraps(function)
    def run(*values: Any, **options: Any) -> None:
        next_turn()
        options = {name: _anchored(value, callers_folder) for name, value in options.items()}
        function(*_anchored(values, callers_folder), **options)

    tyro.cli(run, args=arguments, prog=f"python -m benchmarks {subject.name}")


def _anchored(value: Any, folder: Path) -> Any:
    """Makes paths absolute, since the subject works in another folder than the one that they were typed in."""
    if type(value) in (tuple, list):
        return type(value)(_anchored(item, folder) for item in value)
    return (folder / value).resolve() if isinstance(value, Path) else value


if __name__ == "__main__":
    main(int(sys.argv[1]))
