"""The time from typing a command to its first work."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness.running import next_turn, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command_line

_IMPORT = "import nerfstudio.scripts.train; print()"


@subject
def start_up(data: Path, scene: Path, /, repeats: int = 3) -> None:
    """The time from typing ns-train or nht to its first work."""
    with tempfile.TemporaryDirectory() as folder:
        training = command_line("ns-train", "nht", "--data", data, "--output-dir", folder, "--vis", "tensorboard")
        waits = {
            "importing nerfstudio's ns-train": ([sys.executable, "-c", _IMPORT], "\n"),
            "ns-train nht, to the first step": (training, "Training on"),
            "nht train, to the first step": (command_line("nht", "train", data, "--output-dir", folder), "Training on"),
            "nht --help": (command_line("nht", "--help"), "usage"),
            "nht export to .nht": (command_line("nht", "export", scene, Path(folder) / "copy.nht"), "Wrote"),
        }
        times = {name: statistics.median(_seconds_until(*wait) for _ in range(repeats)) for name, wait in waits.items()}
    report("start-up", [{"what": name, "seconds": seconds} for name, seconds in times.items()])


def _seconds_until(line: list[str], text: str) -> float:
    """Runs a command until it prints the text."""
    environment = {**os.environ, "PYTHONUNBUFFERED": "1", "COLUMNS": "200"}
    next_turn()
    began = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout is not None
        has_printed = any(text in printed for printed in process.stdout)
        seconds = time.perf_counter() - began
        process.kill()
    if not has_printed:
        raise SystemExit(f"{' '.join(line)} ended without printing {text!r}.")
    return seconds
