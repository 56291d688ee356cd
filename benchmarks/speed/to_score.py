"""How soon a run reaches the score that an older commit's default gets."""

from pathlib import Path

from benchmarks.harness.commits import THIS
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trial, stored_report, train


@subject
def to_score(data: Path, effort: float, /) -> None:
    """This checkout trains with that effort, and a commit that runs beside it with no flags."""
    own_effort = effort if output_folder().name == THIS else 1.0
    run = train(Trial(data.name, data, ("--effort", own_effort, *NO_LPIPS)))
    report(f"to-score-{data.name}", [{"effort": own_effort, "psnr": stored_report(run)["psnr"]} | run.cost])
