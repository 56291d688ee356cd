"""Training and scoring by ns-train and ns-eval themselves, whose flags are the same in every commit."""

import json
import os
import shutil
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from unittest import mock

from benchmarks.harness import older
from benchmarks.harness.machine import matmul_rate
from benchmarks.harness.processes import each
from benchmarks.harness.results import Row
from benchmarks.harness.running import link, output_folder
from benchmarks.harness.timing import peak_gigabytes

if TYPE_CHECKING:
    from nht_nerfstudio.run.run import Run

NO_LPIPS = "--pipeline.model.lpips", False
"""These flags of ns-train spare ns-eval its slowest score."""
NO_VIEWER = "--vis", "tensorboard", "--steps-per-eval-image", 0, "--steps-per-eval-all-images", 0
"""A logger must stand in for the viewer. It would score photos on the way, and add that to the time."""

_WITH_VIEWER = "--viewer.quit-on-train-completion", True
_LAST_LINES = 30


class Trial(NamedTuple):
    """One run of ns-train."""

    name: str
    """The run's folder in the output folder. An earlier run of that name is deleted."""
    data: Path
    flags: Sequence[object] = ()
    method: str = "nht"
    settings: Mapping[str, Any] = {}
    """Values for fields of the model's config, which need not have flags."""


class Trained(NamedTuple):
    config: Path
    """The path of the run's config.yml."""
    cost: Row
    """The columns are "steps", "seconds" and "peak GB". A run that was not forked also has the machine's "rate"."""


def train_all(trials: Sequence[Trial]) -> Iterator[Trained]:
    """Yields the runs in the trials' order. The time is that of the search for seed points and of the steps."""
    return each(_train_alone if link.forked_jobs is None else _train_forked, trials)


def train(trial: Trial) -> Trained:
    (trained,) = train_all([trial])
    return trained


def score_all(runs: Sequence[Trained]) -> list[Row]:
    """Returns ns-eval's mean scores for each run, without their deviations and without its timings."""
    return list(each(_score, [run.config for run in runs]))


def score(run: Trained) -> Row:
    (scores,) = score_all([run])
    return scores


def stored_report(run: Trained) -> Row:
    """Returns the run's report.json. Its "psnr" and "ssim" are ns-eval's, if at most 64 photos are held out."""
    return json.loads(run.config.with_name("report.json").read_text())


def ns_train(trial: Trial, *flags: object) -> Trained:
    """Runs the command in this process, which should do nothing else. `flags` come before the trial's own."""
    with _logged("ns-train", output_folder() / f"{trial.name}.log"):
        run = _ns_train(trial, flags, takes_steps=True)
    cost = {"steps": run.steps_taken, "seconds": run.seconds, "peak GB": peak_gigabytes()}
    return Trained(_folder_of(trial) / "config.yml", cost)


def started(trial: Trial) -> "Run":
    """Has ns-train set the run up in this process, and leaves the steps to the caller."""
    return _ns_train(trial, NO_VIEWER, takes_steps=False)


def _folder_of(trial: Trial) -> Path:
    return output_folder() / trial.name / trial.method / "run"


def _ns_train(trial: Trial, flags: Sequence[object], takes_steps: bool) -> "Run":
    from nerfstudio.scripts import train as script

    from nht_nerfstudio.plugin.trainer import NHTTrainer

    runs = []

    def with_settings(config: Any, main: Callable[[Any], None] = script.main) -> None:
        for name, value in trial.settings.items():
            if not hasattr(config.pipeline.model, name):
                raise SystemExit(f"The model's config has no field {name}.")
            setattr(config.pipeline.model, name, value)
        main(config)

    def keeping_the_run(trainer: NHTTrainer, loop: Callable[[NHTTrainer], None] = NHTTrainer.train) -> None:
        runs.append(older.run_of(trainer))
        if takes_steps:
            loop(trainer)

    shutil.rmtree(_folder_of(trial), ignore_errors=True)
    places = "--data", trial.data, "--output-dir", output_folder(), "--experiment-name", trial.name
    with mock.patch.object(script, "main", with_settings), mock.patch.object(NHTTrainer, "train", keeping_the_run):
        _call(script.entrypoint, "ns-train", trial.method, *places, "--timestamp", "run", *flags, *trial.flags)
    (run,) = runs
    return run


def _train_alone(trial: Trial) -> Trained:
    """Trains as a user would, with the viewer. A long run needs a rate of its own, since a machine's speed drifts."""
    rate_before = matmul_rate()
    config, cost = ns_train(trial, *_WITH_VIEWER)
    return Trained(config, cost | {"rate": (rate_before + matmul_rate()) / 2})


def _train_forked(trial: Trial) -> Trained:
    return ns_train(trial, *NO_VIEWER)


def _score(config: Path) -> Row:
    from nerfstudio.scripts.eval import entrypoint

    file = config.with_name("scores.json")
    with _logged("ns-eval", file.with_suffix(".log")):
        _call(entrypoint, "ns-eval", "--load-config", config, "--output-path", file)
    results = json.loads(file.read_text())["results"]
    return {name: value for name, value in results.items() if not name.endswith(("_std", "fps", "per_sec"))}


def _call(entrypoint: Callable[[], None], *line: object) -> None:
    with mock.patch.object(sys, "argv", list(map(str, line))):
        entrypoint()


@contextmanager
def _logged(name: str, log: Path) -> Iterator[None]:
    """From here on, all that the process prints goes to the log. A failure quotes the log's end."""
    with log.open("w") as file:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(file.fileno(), stream.fileno())
    try:
        yield
    except (SystemExit, Exception) as error:
        sys.stdout.flush()
        cause = f"It exited with: {error.code}" if isinstance(error, SystemExit) else traceback.format_exc()
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-_LAST_LINES:])
        raise SystemExit(f"{name} failed. {cause}\n{log} ends with:\n{ending}") from None
