"""Runs a subject in one process for each side, and lets only one of them work at a time. side.py is the other end."""

import os
import subprocess
import sysconfig
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.commits import Side
from benchmarks.harness.results import Results
from benchmarks.harness.subjects import PACKAGE, Subject


class Job(NamedTuple):
    subject: Subject
    arguments: list[str]
    """The subject's own. In each, `{side}` stands for the side's name."""
    folder: Path
    """Each side works in a folder of its name in this one."""
    forked_jobs: int | None
    """So many forked runs go at a time. With None, each run starts afresh and has the machine to itself."""


class _Player(NamedTuple):
    side: Side
    process: subprocess.Popen[bytes]
    connection: Connection


def run_in_turns(job: Job, sides: Sequence[Side], results: Results) -> None:
    """Gives the sides a turn each, in their order, until all have ended. If one fails, the others are stopped."""
    with ExitStack() as stack:
        waiting: deque[_Player] = deque()
        for side in sides:
            player = stack.enter_context(_started(job, side))
            if not _play(player, results):  # The first turn only reads the arguments, and ends here for --help.
                return
            waiting.append(player)
        results.start()
        while waiting:
            player = waiting.popleft()
            if _play(player, results):
                waiting.append(player)


def _play(player: _Player, results: Results) -> bool:
    """Lets the side work until it passes the turn on. Returns False if it has ended instead."""
    try:
        player.connection.send(None)
        while (table := player.connection.recv()) is not None:
            results.add(player.side, *table)
    except (EOFError, ConnectionError):
        if status := player.process.wait():
            raise SystemExit(f"The subject failed with status {status} on the side `{player.side.name}`.") from None
        return False
    return True


@contextmanager
def _started(job: Job, side: Side) -> Iterator[_Player]:
    folder = job.folder / side.name
    folder.mkdir(parents=True, exist_ok=True)
    ours, theirs = Pipe()
    with ours, tempfile.TemporaryDirectory() as importable:
        # Every side runs this checkout's benchmarks. The checkout itself on the path would bring its product too.
        for package in (PACKAGE, side.source / "tests"):
            Path(importable, f"{package.name}.py").write_text(f"__path__ = [{str(package)!r}]\n", encoding="utf-8")
        programs = str(side.python.parent), sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)
        environment = os.environ | {"PYTHONPATH": importable, "PATH": os.pathsep.join(programs)}
        environment.setdefault("PYTHONWARNINGS", "ignore::FutureWarning")  # Each import of nerfstudio prints some.
        line = [str(side.python), "-m", "benchmarks.harness.side", str(theirs.fileno())]
        with theirs:
            process = subprocess.Popen(line, cwd=folder, env=environment, pass_fds=[theirs.fileno()])
        with process:
            try:
                arguments = [argument.replace("{side}", side.name) for argument in job.arguments]
                ours.send((job.subject, arguments, Path.cwd(), job.forked_jobs))
                yield _Player(side, process, ours)
            finally:
                process.terminate()
