"""What the benchmarks share: the machine's rate, running the product's commands, and reporting."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

RESULTS, DOCS = Path(__file__).parent / "results", Path(__file__).parents[1] / "docs"
REFERENCE_RATE = 130.0  # Times are scaled to a machine with this matrix-product rate.

Row = dict[str, Any]


def median_seconds(work: Callable[[], object], repeats: int = 9) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def matmul_rate() -> float:
    """torch's float32 GFLOP/s on matrices of side 2048."""
    square = torch.randn(2048, 2048)
    return 2 * len(square) ** 3 / median_seconds(lambda: square @ square) / 1e9


class Finished(NamedTuple):
    output: str
    seconds: float
    peak_gigabytes: float


# A child's peak counts that of the process it was forked from, so a small one stands between.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print("peak", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def command(name: str, *arguments: object, env: Mapping[str, str] = {}) -> Finished:
    """Runs an installed command to its end."""
    line = [sys.executable, "-c", _LAUNCHER, Path(sys.executable).with_name(name), *map(str, arguments)]
    began = time.perf_counter()
    result = subprocess.run(line, capture_output=True, text=True, env={**os.environ, "COLUMNS": "200", **env})
    if result.returncode:
        raise SystemExit(result.stdout + result.stderr)
    return Finished(result.stdout, time.perf_counter() - began, int(result.stdout.split()[-1]) / 1e9)


def ns_train(method: str, data: Path, output: Path, name: str, *flags: object) -> tuple[Path, Row]:
    """Returns the run's config.yml, and its cost. The time is from the first step to the last."""
    places = "--data", data, "--output-dir", output, "--experiment-name", name, "--timestamp", "benchmark"
    before = matmul_rate()
    run = command("ns-train", method, *places, "--viewer.quit-on-train-completion", True, *flags)
    rate = (before + matmul_rate()) / 2
    steps, seconds = re.findall(r"Trained ([\d,]+) steps in .* \(([\d.]+) s\)", run.output)[0]
    cost = {"steps": int(steps.replace(",", "")), "seconds": float(seconds) * rate / REFERENCE_RATE, "rate": rate}
    return output / name / method / "benchmark" / "config.yml", cost | {"peak GB": run.peak_gigabytes}


def ns_eval(config: Path) -> Row:
    command("ns-eval", "--load-config", config, "--output-path", config.with_name("scores.json"))
    results = json.loads(config.with_name("scores.json").read_text())["results"]
    return {name: value for name, value in results.items() if not name.endswith(("_std", "fps", "per_sec"))}


def report(name: str, rows: list[Row]) -> None:
    """Writes results/NAME.json, and prints the rows as a Markdown table."""
    RESULTS.mkdir(exist_ok=True)
    rows = [
        {key: float(f"{cell:.4g}") if isinstance(cell, float) else cell for key, cell in row.items()} for row in rows
    ]
    (RESULTS / f"{name}.json").write_text("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")
    columns = list(dict.fromkeys(key for row in rows for key in row))
    for cells in (columns, ["---"] * len(columns), *([row.get(key, "") for key in columns] for row in rows)):
        print("|", " | ".join(map(str, cells)), "|", flush=True)
