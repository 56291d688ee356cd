"""Rate and distortion of .nhti files, beside JPEG, JPEG XL and a hash grid. It needs the `benchmarks` extra.

It leaves images-rate-distortion.png in the output folder. docs/ has a copy.
"""

import io
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import imagecodecs
import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image
from skimage.metrics import structural_similarity

from benchmarks.harness.processes import each
from benchmarks.harness.results import Row, format_table
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.images.hash_grid import fit_hash_grid
from nht_nerfstudio import decode_image
from nht_nerfstudio.console import say
from nht_nerfstudio.evaluation.lpips import Lpips
from nht_nerfstudio.image.codec import budget_for
from nht_nerfstudio.image.fit import Fit
from nht_nerfstudio.image.picture import Picture, psnr, squared_errors
from nht_nerfstudio.image.picture_files import read_picture
from nht_nerfstudio.image.recipe import STEPS, Recipe
from nht_nerfstudio.image.tone import Samples, Tone, for_display

PHOTOS = ("astronaut", "chelsea", "coffee", "rocket")
RATES = (0.25, 0.5, 1.0)
METRICS = {"psnr": "PSNR", "psnr_shown": "PSNR, tone-mapped", "ssim": "SSIM", "lpips": "LPIPS"}
IS_HDR_FROM_GROUP = {"Photos": False, "HDR and RAW": True}
QUANTISATION_STAGES = {
    "psnr_unrounded": "Before any rounding",
    "psnr_snapped": "Positions rounded",
    "psnr_fitted": "End of the fit",
    "psnr": "From the file",
    "psnr_never_rounded": "Never rounded",
}


def picture_of(name: str, side: int) -> Picture:
    """Returns the middle of a picture, of at most `side` pixels each way, with no alpha."""
    picture = Picture.of(getattr(skimage.data, name)(), name) if name in PHOTOS else read_picture(Path(name))
    top, left = (max(0, length - side) // 2 for length in picture.samples.shape[:2])
    return picture._replace(samples=picture.samples[top : top + side, left : left + side, :3].copy())


def with_nht(picture: Picture, budget: int, steps: int) -> tuple[Samples, Row]:
    """Also scores the fit in floating point: before each stage of rounding, at its end, and if it is never rounded."""
    tone, recipe = picture.tone, Recipe(steps)

    def fitted(recipe: Recipe, moments: dict[int, str]) -> tuple[Fit, Row]:
        fit, row = Fit(torch.from_numpy(tone.to_unit(picture.samples)), tone, budget, recipe), {}
        for step in fit:
            if step in moments:
                drawn = tone.rounded(tone.from_unit(fit.state.texture.draw().numpy()))
                row[moments[step]] = psnr(squared_errors(drawn, picture.samples, tone))
        return fit, row

    moments = {int(recipe.snap_from * steps): "psnr_unrounded", int(recipe.round_from * steps): "psnr_snapped"}
    fit, row = fitted(recipe, moments | {steps: "psnr_fitted"})
    after_the_end = Recipe(steps, snap_from=2, snap_until=2, round_from=2, round_until=2)
    row |= fitted(after_the_end, {steps: "psnr_never_rounded"})[1]
    return decode_image(fit.data), row | {"bytes": len(fit.data), "vertices": len(fit.state.mesh)}


def with_hash_grid(picture: Picture, budget: int) -> tuple[Samples, Row]:
    tone = picture.tone
    planes, size = fit_hash_grid(torch.from_numpy(tone.to_unit(picture.samples)), budget)
    return tone.rounded(tone.from_unit(planes.numpy())), {"bytes": size}


def with_codec(picture: Picture, budget: int, method: str) -> tuple[Samples, Row]:
    """Encodes at the best setting that fits. Linear light goes in as mu-law, as it does for the other methods."""
    tone = picture.tone
    given = Tone(16 if tone.linear and method == "JPEG XL" else 8, 3)
    levels = given.rounded(given.from_unit(tone.to_unit(picture.samples)))

    def jpeg(quality: float) -> bytes:
        file = io.BytesIO()
        Image.fromarray(levels).save(file, "JPEG", quality=round(1 + 99 * quality), optimize=True)
        return file.getvalue()

    def jpeg_xl(quality: float) -> bytes:
        return bytes(imagecodecs.jpegxl_encode(levels, distance=25 * 0.004**quality, effort=7, numthreads=1))

    if method == "JPEG":
        data = _best_within(budget, jpeg)
        decoded = np.array(Image.open(io.BytesIO(data)))
    else:
        data = _best_within(budget, jpeg_xl)
        decoded = imagecodecs.jpegxl_decode(data)
    return tone.rounded(tone.from_unit(given.to_unit(decoded))), {"bytes": len(data)}


def _best_within(budget: int, encode: Callable[[float], bytes]) -> bytes:
    """Bisects for the highest quality in [0, 1] whose file fits the budget, and returns that file."""
    low, high = 0.0, 1.0
    for _ in range(9):
        middle = (low + high) / 2
        if len(encode(middle)) <= budget:
            low = middle
        else:
            high = middle
    return encode(low)


@cache
def _lpips() -> Lpips:
    return Lpips()


def scores(decoded: Samples, picture: Picture) -> Row:
    tone = picture.tone
    a, b = (for_display(part, tone.white, 8) if tone.linear else part for part in (decoded, picture.samples))
    lpips = _lpips()(*(torch.from_numpy(part).permute(2, 0, 1) / 255 for part in (a, b)))
    if lpips is None:
        raise RuntimeError("The benchmark needs the weights of LPIPS.")
    window = {"gaussian_weights": True, "use_sample_covariance": False}
    return {
        "psnr": psnr(squared_errors(decoded, picture.samples, tone)),
        "psnr_shown": psnr(squared_errors(a, b, Tone.of(b))),
        "ssim": float(structural_similarity(a, b, channel_axis=2, data_range=np.iinfo(b.dtype).max, **window)),
        "lpips": lpips,
    }


def measure(case: tuple[str, float], side: int, steps: int) -> list[Row]:
    name, rate = case
    picture = picture_of(name, side)
    budget, (height, width, _) = budget_for(picture, rate, None), picture.samples.shape
    results = {"NHT": with_nht(picture, budget, steps), "Hash grid": with_hash_grid(picture, budget)}
    results |= {method: with_codec(picture, budget, method) for method in ("JPEG", "JPEG XL")}
    common = {"picture": Path(name).name, "size": [width, height], "hdr": picture.tone.linear, "rate": rate}
    say(f"{Path(name).name} at {rate} bpp is done.")
    return [
        common | {"method": method, "bpp": 8 * row["bytes"] / picture.pixels} | row | scores(decoded, picture)
        for method, (decoded, row) in results.items()
    ]


def distinct(rows: list[Row], column: str) -> list[Any]:
    """Returns a column's values in the order in which they first appear."""
    return list(dict.fromkeys(row[column] for row in rows))


def average(rows: list[Row], column: str, **match: Any) -> float:
    """Returns the mean of a column over the rows that have the values in `match`."""
    return mean(row[column] for row in rows if match.items() <= row.items())


def groups_in(rows: list[Row]) -> dict[str, bool]:
    """Returns the part of `IS_HDR_FROM_GROUP` for which there are rows."""
    return {group: hdr for group, hdr in IS_HDR_FROM_GROUP.items() if hdr in distinct(rows, "hdr")}


def print_summaries(rows: list[Row]) -> None:
    for group, hdr in groups_in(rows).items():
        say(f"\n{group}, mean:\n")
        say(format_table(_group_means(rows, hdr)))
    if 0.5 in distinct(rows, "rate"):
        say("\nPSNR / LPIPS at 0.5 bpp:\n")
        say(format_table(_scores_by_picture(rows, rate=0.5)))
    say("\nQuantisation, as the mean PSNR of all pictures:\n")
    say(format_table(_quantisation_means(rows)))


def _group_means(rows: list[Row], hdr: bool) -> list[Row]:
    headings = {"bpp": "bpp", **METRICS}
    if hdr:
        headings["psnr"] = "PSNR, μ-law"
    else:
        del headings["psnr_shown"]
    table = []
    for rate in distinct(rows, "rate"):
        for method in distinct(rows, "method"):
            line = {"Budget": rate, "Method": method}
            for column, heading in headings.items():
                line[heading] = _mean_cell(rows, column, hdr=hdr, rate=rate, method=method)
            table.append(line)
    return table


def _scores_by_picture(rows: list[Row], rate: float) -> list[Row]:
    table = []
    for picture in distinct(rows, "picture"):
        line = {"Picture": picture}
        for method in distinct(rows, "method"):
            match = {"picture": picture, "rate": rate, "method": method}
            line[method] = f"{_mean_cell(rows, 'psnr', **match)} / {_mean_cell(rows, 'lpips', **match)}"
        table.append(line)
    return table


def _quantisation_means(rows: list[Row]) -> list[Row]:
    table = []
    for rate in distinct(rows, "rate"):
        line = {"Budget": rate}
        for column, heading in QUANTISATION_STAGES.items():
            line[heading] = _mean_cell(rows, column, rate=rate, method="NHT")
        table.append(line)
    return table


def _mean_cell(rows: list[Row], column: str, **match: Any) -> str:
    decimals = 2 if column.startswith("psnr") else 3
    return f"{average(rows, column, **match):.{decimals}f}"


def plot(rows: list[Row], path: Path) -> None:
    """Draws a row of rate-distortion curves for each group of pictures."""
    groups = groups_in(rows)
    rates = distinct(rows, "rate")
    figure = Figure(figsize=(12, 3.4 * len(groups)), layout="constrained")
    for panels, (group, hdr) in zip(figure.subplots(len(groups), 3, squeeze=False), groups.items(), strict=True):
        labels = {
            "psnr": "μ-law PSNR, dB" if hdr else "PSNR, dB",
            "ssim": "SSIM",
            "lpips": "LPIPS (lower is better)",
        }
        for axes, (column, label) in zip(panels, labels.items(), strict=True):
            for method, marker in zip(distinct(rows, "method"), "os^D", strict=True):
                x = [average(rows, "bpp", hdr=hdr, method=method, rate=rate) for rate in rates]
                y = [average(rows, column, hdr=hdr, method=method, rate=rate) for rate in rates]
                axes.plot(x, y, marker=marker, label=method)
            axes.set(title=group, xlabel="Bits per pixel", ylabel=label)
            axes.grid(alpha=0.3)
        panels[0].legend()
    figure.savefig(path, dpi=80)


@subject
def quality(
    stills: tuple[Path, ...] = (),
    /,
    photos: tuple[str, ...] = PHOTOS,
    rates: tuple[float, ...] = RATES,
    side: int = 640,
    steps: int = STEPS,
) -> None:
    """The rate and distortion of .nhti files, against JPEG, JPEG XL and a hash grid.

    Args:
        stills: HDR or RAW files to measure.
        photos: The names of scikit-image's photos to measure.
        rates: The budgets, in bits per pixel.
        side: Each picture is cropped to its middle, of at most this many pixels each way.
        steps: The number of steps in each NHT fit.
    """
    cases = [(str(name), rate) for name in (*stills, *photos) for rate in rates]
    rows = [row for measured in each(partial(measure, side=side, steps=steps), cases) for row in measured]
    report("quality", rows)
    plot(rows, output_folder() / "images-rate-distortion.png")
    print_summaries(rows)
