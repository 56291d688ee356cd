"""The method itself: against spherical harmonics, part by part, and against the paper's recipe.

python -m benchmarks.method {harmonics,equal-time,ablation,kinds,efforts,recipes} CAPTURE...

The runs go side by side, each on one thread. So their times are those of one core.
"""

import multiprocessing
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
import tyro

from benchmarks.measure import Row, report
from benchmarks.trial import cpu_recipe, open_capture, score, train
from nht_nerfstudio.plugin.budget import budget

SHORT_RUN = 1500
# Spherical harmonics share the recipe, and have the best of the rates that were tried for colour and position.
SH = {"feature_encoding": "sh", "num_features": 48, "features_lr": 1.5e-2, "means_lr": 1.6e-3}


class Trial(NamedTuple):
    data: Path
    variant: str
    steps: int
    changes: dict[str, Any]
    """The settings that differ from the method's own."""
    method: str = "nht"


def harmonics(captures: tuple[Path, ...], /, primitives: int = 10_000, steps: int = 10_000) -> None:
    """Harmonic textures against spherical harmonics, with the same primitives and steps."""
    size = {"max_primitives": primitives}
    variants = {"NHT": size, "SH": size | SH}
    trials = [Trial(data, name, steps, changes) for name, changes in variants.items() for data in captures]
    report("harmonics", _run_all(trials))


def equal_time(captures: tuple[Path, ...], /, primitives: int = 20_000, steps: int = SHORT_RUN) -> None:
    """The same at equal time. A first run of spherical harmonics tells how many of their steps fit."""
    size = {"max_primitives": primitives}
    textured = _run_all([Trial(data, "NHT", steps, size) for data in captures])
    timed = _run_all([Trial(data, "SH", steps, size | SH) for data in captures])
    longer = [
        Trial(data, "SH", round(plain["steps"] * nht["seconds"] / plain["seconds"]), size | SH)
        for data, nht, plain in zip(captures, textured, timed, strict=True)
    ]
    report("equal-time", textured + _run_all(longer))


def ablation(captures: tuple[Path, ...], /, primitives: int = 10_000, steps: int = SHORT_RUN) -> None:
    """One change at a time to the encoding, its rates and the decoder."""
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "no encoding": {"feature_encoding": "identity"},
        "cosine alone": {"feature_encoding": "cos"},
        "variation at the mean's rate": {"variation_gain": 1.0},
        "24 features": {"num_features": 24},
    }
    size = {"max_primitives": primitives}
    trials = [Trial(data, name, steps, size | changes) for data in captures for name, changes in variants.items()]
    report("ablation", _run_all(trials))


def kinds(captures: tuple[Path, ...], /, steps: int = SHORT_RUN) -> None:
    """Gaussians, surfels and triangles, each with its own recipe and the capture's usual number of primitives."""
    methods = "nht-triangles", "nht-2dgs", "nht"
    report("kinds", _run_all([Trial(data, method, steps, {}, method) for data in captures for method in methods]))


def efforts(captures: tuple[Path, ...], /, levels: tuple[float, ...] = (0.3, 0.1)) -> None:
    """The budgets of other values of --effort. Above 1, ns-train would also take larger photos."""
    trials = []
    for effort in levels:
        for data in captures:
            size = budget(_opened(data).capture_size(), effort)
            changes = {"max_primitives": size.primitives, "pixel_strides": size.strides}
            trials.append(Trial(data, f"effort {effort:g}", size.steps, changes))
    report("efforts", _run_all(trials))


def recipes(data: Path, /, primitives: int = 3000, stride: int = 10, steps: int = 30_000) -> None:
    """The paper's recipe against ours, for the paper's number of steps, at a scale that a CPU can afford."""
    size = {"max_primitives": primitives, "pixel_strides": (stride,)}
    trials = [
        Trial(data, "the paper's", steps, size, "nht-paper"),
        Trial(data, "the paper's, with the coverage loss", steps, size | {"coverage_weight": 0.02}, "nht-paper"),
        Trial(data, "ours", steps, size),
    ]
    report("recipes", _run_all(trials))


def _run_all(trials: Sequence[Trial]) -> list[Row]:
    with multiprocessing.get_context("spawn").Pool(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return pool.map(_run, trials, chunksize=1)


_opened = cache(open_capture)


def _run(trial: Trial) -> Row:
    capture = _opened(trial.data)
    scene, seconds = train(capture, replace(cpu_recipe(capture, trial.method), **trial.changes), trial.steps)
    row: Row = {"capture": trial.data.name, "variant": trial.variant, "steps": trial.steps, "seconds": seconds}
    row |= score(capture, scene)
    row["median opacity"] = float(scene.primitives.opacities.sigmoid().median())
    if scene.appearance.textured:
        # The vertices of a Gaussian's tetrahedron lie at a root mean square of sqrt(3) along any axis.
        latents = scene.primitives.features.unflatten(1, (scene.appearance.kind.vertices, -1))
        row["radians per sigma"] = float(latents.std(1, correction=0).median()) / 3**0.5
    return row


if __name__ == "__main__":
    commands = harmonics, equal_time, ablation, kinds, efforts, recipes
    tyro.extras.subcommand_cli_from_dict({command.__name__.replace("_", "-"): command for command in commands})
