"""The recipe at other scales: with more or less effort, and as a card runs it."""

from dataclasses import asdict
from pathlib import Path

import torch

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.quality.off_path import matched_scores, split_by_height
from nht_nerfstudio.run.budget import CaptureSize
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.run.reading import open_capture
from nht_nerfstudio.run.settings import DataSettings, Request, resolve


@subject
def efforts(data: Path, /, levels: tuple[float, ...] = (0.1, 0.3, 1.0, 3.0), second_path: bool = True) -> None:
    """PSNR with colours matched at several values of --effort, on the held-out photos and on the second path."""
    splits = {"held out": data} | ({"second path": split_by_height(data)} if second_path else {})
    for level in levels:
        rows: list[Row] = []
        for split, capture in splits.items():
            (row,) = matched_scores(f"effort-{level:g}-{split.replace(' ', '-')}", [capture], "nht", level, {})
            rows.append({"effort": level, "scored": split} | row)
            report(f"efforts-{data.name}-{level:g}", rows)


@subject
def card(data: Path, /, side: int = 96) -> None:
    """A card's recipe on photos that are reduced to that side, against the paper's, and against a tenth of its steps.

    All three get as many primitives for each pixel as a card would give the capture at its full size.
    """
    full, reduced = _size_of(data, DataSettings()), _size_of(data, DataSettings(max_image_size=side))
    at_full_size = resolve(Request(device_type="cuda"), full).schedule
    count = {"max_primitives": round(at_full_size.recipe.max_primitives * reduced.pixels / full.pixels)}
    ours = asdict(at_full_size.recipe) | count
    variants = {
        "a tenth of the steps": ("nht", at_full_size.steps // 10, ours),
        "a card's recipe": ("nht", at_full_size.steps, ours),
        "the paper's recipe": ("nht-paper", 30_000, count),
    }
    rows: list[Row] = []
    for number, (name, (method, steps, settings)) in enumerate(variants.items()):
        flags = "--max-num-iterations", steps, "nht-data", "--max-image-size", side
        (row,) = matched_scores(f"card-{number}", [data], method, 1.0, settings, flags)
        rows.append({"variant": name, "pixels a primitive": reduced.pixels / count["max_primitives"]} | row)
        report(f"card-{data.name}", rows)


def _size_of(data: Path, settings: DataSettings) -> CaptureSize:
    capture = RunCapture(open_capture(data, settings), torch.device("cpu"))
    capture.load()
    return capture.size()
