"""Time and peak memory of `nht image` on the CPU, at 0.5 bpp.

The picture is encoded as it is. It is then mirrored out to 45 megapixels, which get a short fit: that passes through
every stage with a mesh of the full size, so it shows the memory, but not the time or the quality.
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command, median_seconds
from nht_nerfstudio import decode_image
from nht_nerfstudio.console import say
from nht_nerfstudio.image.picture_files import read_picture


def run(*arguments: object) -> Row:
    """Runs `nht image` on the CPU, and returns its cost."""
    finished = command("nht", "image", *arguments, env={"CUDA_VISIBLE_DEVICES": ""})
    for line in finished.output.splitlines():
        if line.startswith("Wrote"):
            say(line)
    return {"seconds": finished.seconds, "peak GB": finished.peak_gigabytes}


@subject
def speed(source: Path, /, large: tuple[int, int] = (8256, 5504), large_steps: int = 32) -> None:
    """The time and memory of `nht image`, on a picture of about 2 megapixels and on 45."""
    samples = read_picture(source).samples
    height, width = samples.shape[:2]
    large_width, large_height = large
    size = f"{width}x{height}"
    large_size = f"{large_width}x{large_height}"
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        stored = Path(folder, "stored.nhti")
        mirrored = Path(folder, "large.tif")
        decoded = Path(folder, "out.png")

        rows[f"encode {size}"] = run("encode", source, stored, "--bpp", 0.5)
        rows[f"decode_image {size}"] = {"seconds": median_seconds(lambda: decode_image(stored))}
        rows[f"decode {size} to PNG"] = run("decode", stored, decoded)

        margins = ((0, large_height - height), (0, large_width - width), (0, 0))
        tifffile.imwrite(mirrored, np.pad(samples, margins, "symmetric"))
        short_fit = ("--bpp", 0.5, "--steps", large_steps)
        rows[f"encode {large_size} in {large_steps} steps"] = run("encode", mirrored, stored, *short_fit)
        rows[f"decode {large_size} to PNG"] = run("decode", stored, decoded)
    report("speed", [{"job": job} | row for job, row in rows.items()])
