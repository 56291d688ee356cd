"""What a user gets from `ns-train` with no flags, or with --effort alone."""

from pathlib import Path

from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trial, score_all, train_all
from nht_nerfstudio import load


@subject
def defaults(captures: tuple[Path, ...], /, method: str = "nht", effort: float = 1.0, lpips: bool = True) -> None:
    """The scores, time and memory of ns-train with no flags but the effort."""
    flags = ("--effort", effort) if lpips else ("--effort", effort, *NO_LPIPS)
    runs = list(train_all([Trial(data.name, data, flags, method) for data in captures]))
    rows = [
        {"capture": data.name, "primitives": len(load(run.config))} | scores | run.cost
        for data, run, scores in zip(captures, runs, score_all(runs), strict=True)
    ]
    report(f"defaults-{method}" if effort == 1 else f"defaults-{method}-effort-{effort:g}", rows)
