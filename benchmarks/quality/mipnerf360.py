"""The paper's own table."""

import statistics
from pathlib import Path

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_VIEWER, Trial, score, train
from nht_nerfstudio import load

_OUTDOOR = ("bicycle", "flowers", "garden", "stump", "treehill")
_INDOOR = ("bonsai", "counter", "kitchen", "room")
_DOWNSCALES = dict.fromkeys(_OUTDOOR, 4) | dict.fromkeys(_INDOOR, 2)
_PAPER = {"scene": "the paper's mean of all nine", "psnr": 28.46, "ssim": 0.830, "lpips": 0.232}


@subject
def mipnerf360(folder: Path, /, method: str = "nht-paper", steps: int | None = None) -> None:
    """A method beside the paper's table for 1M primitives, on the Mip-NeRF 360 scenes. It takes hours on a GPU.

    Args:
        folder: The folder that holds the scenes.
        method: Any of our methods. nht is the default recipe, with the steps and primitives that it chooses.
        steps: The length of each run, if not the method's own.
    """
    length = () if steps is None else ("--max-num-iterations", steps)
    rows: list[Row] = []
    for scene, downscale in _DOWNSCALES.items():
        if not (folder / scene).is_dir():
            continue
        flags = *length, *NO_VIEWER, "nht-data", "--downscale-factor", downscale
        run = train(Trial(scene, folder / scene, flags, method))
        rows.append(
            {
                "scene": scene,
                **score(run),
                "primitives": len(load(run.config, device="cpu")),
                "seconds": run.cost["seconds"],
            }
        )
    if not rows:
        raise SystemExit(f"{folder} has none of the folders {', '.join(_DOWNSCALES)}.")
    columns = [column for column in rows[0] if column != "scene"]
    means = {column: statistics.mean(row[column] for row in rows) for column in columns}
    report(f"mipnerf360-{method}", [*rows, {"scene": f"mean of {len(rows)}", **means}, _PAPER])
