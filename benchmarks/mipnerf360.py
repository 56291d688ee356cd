"""The paper's table for 1M primitives and 30,000 steps. It takes hours on a GPU.

python -m benchmarks.mipnerf360 FOLDER_OF_THE_SCENES
"""

import statistics
from pathlib import Path

import tyro

from benchmarks.measure import REFERENCE_RATE, Row, ns_eval, ns_train, report

_OUTDOOR, _INDOOR = ("bicycle", "flowers", "garden", "stump", "treehill"), ("bonsai", "counter", "kitchen", "room")
_DOWNSCALES = dict.fromkeys(_OUTDOOR, 4) | dict.fromkeys(_INDOOR, 2)
_PAPER = {"scene": "the paper's mean of all nine", "psnr": 28.46, "ssim": 0.830, "lpips": 0.232}


def main(folder: Path, /, steps: int = 30_000, output_dir: Path = Path("outputs/benchmarks")) -> None:
    rows: list[Row] = []
    for scene, downscale in _DOWNSCALES.items():
        if (folder / scene).is_dir():
            flags = "--max-num-iterations", steps, "--vis", "tensorboard", "nht-data", "--downscale-factor", downscale
            config, cost = ns_train("nht-paper", folder / scene, output_dir, scene, *flags)
            rows.append({"scene": scene, **ns_eval(config), "seconds": cost["seconds"] * REFERENCE_RATE / cost["rate"]})
    if not rows:
        raise SystemExit(f"{folder} has none of the folders {', '.join(_DOWNSCALES)}.")
    means = {key: statistics.mean(row[key] for row in rows) for key in list(rows[0])[1:]}
    report("mipnerf360", [*rows, {"scene": f"mean of {len(rows)}", **means}, _PAPER])


if __name__ == "__main__":
    tyro.cli(main)
