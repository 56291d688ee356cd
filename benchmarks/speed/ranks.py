"""ns-train in one process against ns-train in several, each on one thread. Every core must be free."""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.processes import together
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_VIEWER, Trained, Trial, ns_train, stored_report


class _Rank(NamedTuple):
    trial: Trial
    number: int
    count: int


@subject
def ranks(data: Path, /, effort: float = 1.0, count: int = 2) -> None:
    """What several CPU processes gain over one."""
    one, several = (_train(data, effort, processes) for processes in (1, count))
    rows = [{"effort": effort, **row, "speed": one["seconds"] / row["seconds"]} for row in (one, several)]
    report(f"ranks-{data.name}", rows)


def _train(data: Path, effort: float, count: int) -> Row:
    """A file stands in for torchrun's rendezvous, so that only loopback is used."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "--effort", effort, "--machine.device-type", "cpu", "--machine.dist-url", f"file://{folder}/store"
        trial = Trial(f"{count}-ranks", data, flags)
        first, *_ = together(_train_rank, [_Rank(trial, number, count) for number in range(count)])
    psnr = stored_report(first)["psnr"]
    return {"ranks": count, "steps": first.cost["steps"], "seconds": first.cost["seconds"], "psnr": psnr}


def _train_rank(rank: _Rank) -> Trained:
    """The environment is torchrun's. Only the first rank writes a run."""
    trial, number, count = rank
    os.environ.update(RANK=str(number), LOCAL_RANK=str(number), WORLD_SIZE=str(count), GLOO_SOCKET_IFNAME="lo")
    return ns_train(trial._replace(name=f"{trial.name}-{number}"), *NO_VIEWER)
