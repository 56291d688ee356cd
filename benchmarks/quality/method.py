"""The method itself: against spherical harmonics, and part by part.

These subjects have many short runs, so they are meant for --forked.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trial, score_all, train_all
from nht_nerfstudio import load

SHORT_RUN = 1500
# Spherical harmonics share the recipe, and have the best of the rates that were tried for colour and position.
SH = {"feature_encoding": "sh", "num_features": 48, "features_lr": 1.5e-2, "means_lr": 1.6e-3}


class _Variant(NamedTuple):
    data: Path
    name: str
    steps: int
    changes: dict[str, Any]
    """The settings that differ from the method's own."""
    method: str = "nht"


@subject
def harmonics(captures: tuple[Path, ...], /, primitives: int = 10_000, steps: int = 10_000) -> None:
    """Harmonic textures against spherical harmonics, with the same primitives and steps."""
    size = {"max_primitives": primitives}
    variants = {"NHT": size, "SH": size | SH}
    runs = [_Variant(data, name, steps, changes) for name, changes in variants.items() for data in captures]
    report("harmonics", _run_all(runs))


@subject
def equal_time(captures: tuple[Path, ...], /, primitives: int = 20_000, steps: int = SHORT_RUN) -> None:
    """Harmonic textures against spherical harmonics, with the steps that a first run says fit their time."""
    size = {"max_primitives": primitives}
    textured = _run_all([_Variant(data, "NHT", steps, size) for data in captures])
    timed = _run_all([_Variant(data, "SH", steps, size | SH) for data in captures])
    longer = [
        _Variant(data, "SH", round(plain["steps"] * nht["seconds"] / plain["seconds"]), size | SH)
        for data, nht, plain in zip(captures, textured, timed, strict=True)
    ]
    report("equal-time", textured + _run_all(longer))


@subject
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
    runs = [_Variant(data, name, steps, size | changes) for data in captures for name, changes in variants.items()]
    report("ablation", _run_all(runs))


@subject
def kinds(captures: tuple[Path, ...], /, steps: int = SHORT_RUN) -> None:
    """Gaussians, surfels and triangles, each with its own recipe and the usual number of primitives."""
    methods = "nht-triangles", "nht-2dgs", "nht"
    report("kinds", _run_all([_Variant(data, method, steps, {}, method) for data in captures for method in methods]))


def _run_all(variants: Sequence[_Variant]) -> list[Row]:
    runs = list(train_all([_trial(variant) for variant in variants]))
    return [
        {"capture": variant.data.name, "variant": variant.name} | run.cost | scores | _statistics(run.config)
        for variant, run, scores in zip(variants, runs, score_all(runs), strict=True)
    ]


def _trial(variant: _Variant) -> Trial:
    name = re.sub(r"[^\w.]+", "-", f"{variant.data.name} {variant.name}")
    flags = "--max-num-iterations", variant.steps, "--machine.device-type", "cpu", *NO_LPIPS
    return Trial(name, variant.data, flags, variant.method, variant.changes)


def _statistics(config: Path) -> Row:
    scene = load(config, device="cpu")
    row = {"median opacity": float(scene.primitives.opacities.sigmoid().median())}
    if scene.appearance.textured:
        # The vertices of a Gaussian's tetrahedron lie at a root mean square of sqrt(3) along any axis.
        latents = scene.primitives.features.unflatten(1, (scene.appearance.kind.vertices, -1))
        row["radians per sigma"] = float(latents.std(1, correction=0).median()) / 3**0.5
    return row
