"""Gives each of many runs a process of its own: a fresh one, or with --forked one that has nerfstudio imported."""

import multiprocessing
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from benchmarks.harness.running import link, next_turn

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# The server that forks the runs imports these and computes nothing, so it has no threads that a fork would lose.
_IMPORTED_ONCE = ["nerfstudio.scripts.train", "nerfstudio.scripts.eval"]


def each(function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """Yields the answers in the items' order. A turn is one run on all threads, or --jobs forked runs on one each."""
    if link.forked_jobs is None:
        for item in items:
            yield from _run(function, [item], threads=None)
    else:
        for first in range(0, len(items), link.forked_jobs):
            yield from together(function, items[first : first + link.forked_jobs])


def together(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Runs all the items at the same time, on one thread each."""
    return _run(function, items, threads=1)


def _run(function: Callable[[Item], Answer], items: Sequence[Item], threads: int | None) -> list[Answer]:
    next_turn()
    context: Any = multiprocessing.get_context("spawn" if link.forked_jobs is None else "forkserver")
    context.set_forkserver_preload(_IMPORTED_ONCE)
    processes: dict[Connection, BaseProcess] = {}
    answers = {}
    try:
        for item in items:
            ours, theirs = context.Pipe(duplex=False)
            with theirs:
                process = context.Process(target=_answer, args=(theirs, function, item, threads))
                process.start()
            processes[ours] = process
        while pending := [connection for connection in processes if connection not in answers]:
            for connection in wait(pending):
                answers[connection] = _received(connection, processes[connection])
        return [answers[connection] for connection in processes]
    finally:
        for connection, process in processes.items():
            if len(answers) < len(items):
                process.kill()
            process.join()
            connection.close()


def _received(connection: Any, process: BaseProcess) -> Any:
    try:
        answer, failure = connection.recv()
    except EOFError:
        process.join()
        raise SystemExit(f"A run's process ended with status {process.exitcode}, and gave no answer.") from None
    if failure is not None:
        raise SystemExit(failure)
    return answer


def _answer(connection: Connection, function: Callable[[Item], object], item: Item, threads: int | None) -> None:
    if threads is not None:
        import torch

        torch.set_num_threads(threads)
    try:
        connection.send((function(item), None))
    except SystemExit as error:
        connection.send((None, str(error)))
    except Exception:
        connection.send((None, traceback.format_exc()))
