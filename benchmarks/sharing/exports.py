"""Time and memory of `nht export` for a scene, and for one with ten times its primitives."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.harness import older
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command
from nht_nerfstudio import Scene, export, load

_BAKING = "--steps", 50
_FLAGS_FROM_SUFFIX = {".html": (), ".spz": _BAKING, ".glb": ("--splats", *_BAKING)}


@subject
def exports(source: Path, /) -> None:
    """The time and memory of `nht export` for a scene of Gaussians, and for ten times as many."""
    scene = load(source, device="cpu")
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for sized in (scene, _divided(scene, parts=10)):
            export(sized, folder / "scene.nht")
            for suffix, flags in _FLAGS_FROM_SUFFIX.items():
                output = folder / f"scene{suffix}"
                run = command("nht", "export", folder / "scene.nht", output, *flags)
                cost = {"seconds": run.seconds, "peak GB": run.peak_gigabytes, "MB": output.stat().st_size / 1e6}
                rows.append({"export": suffix, "primitives": len(sized)} | cost)
    report("exports", rows)


def _divided(scene: Scene, parts: int) -> Scene:
    """Replaces each Gaussian by smaller ones round its centre, which together cover as much of a picture."""
    copies = scene.primitives.rows(torch.arange(len(scene)).repeat_interleave(parts))
    offsets = torch.randn(copies.means.shape, generator=torch.Generator().manual_seed(0))
    means = copies.means + offsets * copies.scales.median(dim=1, keepdim=True).values.exp()
    return replace(scene, primitives=older.changed(copies, means=means, scales=copies.scales - math.log(parts) / 2))
