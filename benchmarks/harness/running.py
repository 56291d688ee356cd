"""What a subject calls while it runs: to pass the turn on, to report, and to learn where and how it is to work."""

import json
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from benchmarks.harness.results import Row


@dataclass
class _Link:
    connection: Connection | None = None
    """It leads to the tool. The processes that a subject starts have none, since they work within its turn."""
    forked_jobs: int | None = None


link = _Link()


def next_turn() -> None:
    """Waits while the other commit does its next piece of work, if there is one. Do not call it while a clock runs."""
    if link.connection is not None:
        link.connection.send(None)
        link.connection.recv()


def report(table: str, rows: list[Row]) -> None:
    """Has the rows written to TABLE.json. Reporting a table again replaces it, so a long subject can report early."""
    if link.connection is None:
        raise RuntimeError("Only a subject that `python -m benchmarks` runs can report.")
    link.connection.send((table, json.loads(json.dumps(rows))))  # The tool must not need this commit's classes.


def output_folder() -> Path:
    """Returns the folder for this side's runs and files, which stay there afterwards."""
    return Path.cwd()
