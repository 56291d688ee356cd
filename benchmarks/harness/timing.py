"""The time and memory of a function or an installed command. Each measurement takes a turn. Times are on the clock."""

import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.running import next_turn

# A child's peak memory includes that of the process it was forked from, so this small process stands between.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
bytes_per_unit = 1 if sys.platform == "darwin" else 1024
print("peak", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * bytes_per_unit)
sys.exit(status)
"""


class Finished(NamedTuple):
    output: str
    seconds: float
    peak_gigabytes: float


def median_seconds(work: Callable[[], object], repeats: int = 9) -> float:
    times = []
    for _ in range(repeats):
        next_turn()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def command_line(name: str, *arguments: object) -> list[str]:
    """Runs the script with this side's Python, since another commit's venv only borrows nerfstudio's scripts."""
    script = shutil.which(name)
    if script is None:
        raise SystemExit(f"The command {name} is not installed.")
    return [sys.executable, script, *map(str, arguments)]


def command(name: str, *arguments: object, env: Mapping[str, str] = {}) -> Finished:
    """Runs an installed command to its end."""
    line = [sys.executable, "-c", _LAUNCHER, *command_line(name, *arguments)]
    next_turn()
    began = time.perf_counter()
    result = subprocess.run(line, capture_output=True, text=True, env={**os.environ, "COLUMNS": "200", **env})
    seconds = time.perf_counter() - began
    if result.returncode:
        raise SystemExit(result.stdout + result.stderr)
    *_, peak_bytes = result.stdout.split()
    return Finished(result.stdout, seconds, int(peak_bytes) / 1e9)


def peak_gigabytes() -> float:
    """Returns this process's peak. On Linux, getrusage would count the process that this one was forked from."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    status = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e9
