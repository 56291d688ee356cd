"""Time and memory of `nht export` for scenes of a card's size."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.harness import older
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command
from nht_nerfstudio import Scene, export, load


@subject
def exports(source: Path, /, counts: tuple[int, ...] = (250_000, 1_000_000), bytes_each: int = 25) -> None:
    """The time and memory of `nht export` to a page, for a scene of Gaussians that is divided into ever more.

    The page's --size is so many bytes for each, which is 25 MB for a million.
    """
    scene = load(source, device="cpu")
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as temporary:
        file = Path(temporary) / "scene.nht"
        for count in counts:
            divided = _divided(scene, parts=round(count / len(scene)))
            export(divided, file)
            output = output_folder() / f"{count}.html"
            run = command("nht", "export", file, output, "--size", bytes_each * count)
            cost = {"seconds": run.seconds, "peak GB": run.peak_gigabytes, "MB": output.stat().st_size / 1e6}
            rows.append({"primitives": len(divided)} | cost)
            report("exports", rows)


def _divided(scene: Scene, parts: int) -> Scene:
    """Replaces each Gaussian by smaller ones round its centre, which together cover as much of a picture."""
    copies = scene.primitives.rows(torch.arange(len(scene)).repeat_interleave(parts))
    offsets = torch.randn(copies.means.shape, generator=torch.Generator().manual_seed(0))
    means = copies.means + offsets * copies.scales.median(dim=1, keepdim=True).values.exp()
    return replace(scene, primitives=older.changed(copies, means=means, scales=copies.scales - math.log(parts) / 2))
