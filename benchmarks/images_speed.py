"""Time and peak memory of `nht image` on the CPU, at 0.5 bpp. For Linux.

    python -m benchmarks.images_speed PICTURE_OF_2_MEGAPIXELS

The picture is encoded as it is. It is then mirrored out to 45 megapixels, which get a short fit: that passes through
every stage with a mesh of the full size, so it shows the memory, but not the time or the quality.
It writes benchmarks/results/images_speed.json, and prints the table of docs/images.md.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import tifffile
import tyro

from benchmarks.measure import REFERENCE_RATE, matmul_rate
from nht_nerfstudio import decode_image
from nht_nerfstudio.formats.pictures import read_picture

# The process reports its own peak, since the one that wait4 gives is at least its parent's.
_NHT = "from nht_nerfstudio.cli.main import main; main(); print(open('/proc/self/status').read())"


def run(*arguments: object) -> dict[str, float]:
    before = matmul_rate()
    command, start = [sys.executable, "-c", _NHT, "image", *map(str, arguments)], time.perf_counter()
    output = subprocess.check_output(command, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
    seconds, kilobytes = time.perf_counter() - start, int(output.partition("VmHWM:")[2].split()[0])
    print(*(line for line in output.splitlines() if line.startswith("Wrote")), file=sys.stderr)
    return {"seconds": seconds * (before + matmul_rate()) / 2 / REFERENCE_RATE, "gigabytes": kilobytes * 1024 / 1e9}


def decoding_seconds(path: Path) -> float:
    start = time.perf_counter()
    decode_image(path)
    return (time.perf_counter() - start) * matmul_rate() / REFERENCE_RATE


def main(
    source: tyro.conf.Positional[Path],
    large: tuple[int, int] = (8256, 5504),
    large_steps: int = 32,
    results: Path = Path(__file__).parent / "results/images_speed.json",
) -> None:
    samples = read_picture(source).samples
    height, width = samples.shape[:2]
    size, large_size, rows = f"{width}×{height}", f"{large[0]}×{large[1]}", {}
    with tempfile.TemporaryDirectory() as folder:
        stored, mirrored, out = (Path(folder, name) for name in ("stored.nhti", "large.tif", "out.png"))
        rows[f"`nht image encode`, {size}"] = run("encode", source, stored, "--bpp", 0.5)
        rows[f"`decode_image`, {size}, median of 5"] = {"seconds": median(decoding_seconds(stored) for _ in range(5))}
        rows[f"`nht image decode` to PNG, {size}, with Python's start"] = run("decode", stored, out)
        tifffile.imwrite(
            mirrored, np.pad(samples, ((0, large[1] - height), (0, large[0] - width), (0, 0)), "symmetric")
        )
        short = "--bpp", 0.5, "--steps", large_steps
        rows[f"`nht image encode --steps {large_steps}`, {large_size}"] = run("encode", mirrored, stored, *short)
        rows[f"`nht image decode` to PNG, {large_size}"] = run("decode", stored, out)
    results.parent.mkdir(parents=True, exist_ok=True)
    results.write_text(json.dumps(rows, indent=1) + "\n")
    print("| Job | Time | Peak memory |\n|---|---|---|")
    for job, row in rows.items():
        memory = f"{row['gigabytes']:.2f} GB" if "gigabytes" in row else ""
        print(f"| {job} | {row['seconds']:.2f} s | {memory} |")


if __name__ == "__main__":
    tyro.cli(main)
