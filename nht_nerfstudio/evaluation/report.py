"""The report at the end of a run: its score, a picture of its best and worst views, and what looks wrong."""

import json
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import Image
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import say, warn
from nht_nerfstudio.evaluation.sheets import labelled, sheet
from nht_nerfstudio.training.photometric import compare

VERSION = 2
PICTURE_FILE = "report.png"
SCORES_FILE = "report.json"

# A render is flat if its colours spread less than this share of the photo's.
_FLAT_CONTRAST = 0.15
# A view is far below the rest if it is this many decibels under the median view.
_FAR_BELOW = 7.0
# A score must beat the mean colour's by this many decibels to count as better.
_MIN_GAIN = 1.0
# The median held-out photo may score this many decibels under the median training photo.
_MAX_GAP = 6.0
# From this score on a view looks right, however much better the training photos are fitted.
_GOOD_PSNR = 30.0
_MAX_NAMES = 6
_PICTURE_SIDE = 640


class RenderedView(NamedTuple):
    """A photo, and the render of its camera."""

    name: str
    render: Tensor
    """[3, H, W]"""
    photo: Tensor
    """[3, H, W]"""
    mask: Tensor | None
    """bool [H, W] the pixels that count. None means all."""
    fitted: Tensor
    """[3, H, W] the render after fitting the photo's exposure and camera."""


class ViewScore(NamedTuple):
    name: str
    psnr: float
    ssim: float
    fitted_psnr: float
    """The score by which the scene is judged, since a photo that is merely darker is no fault of the scene's."""
    mean_colour_psnr: float
    """What a picture that is all the photo's mean colour would score."""
    contrast: float
    """The standard deviation of the render's colours over that of the photo's."""


def score_view(view: RenderedView) -> ViewScore:
    comparison = compare(view.render, view.photo, view.mask)
    render_variance, photo_variance = (_variance(image, view.mask) for image in (view.render, view.photo))
    return ViewScore(
        view.name,
        psnr=float(comparison.psnr),
        ssim=float(comparison.ssim),
        fitted_psnr=float(compare(view.fitted, view.photo, view.mask).psnr),
        mean_colour_psnr=float(-10 * photo_variance.log10()),
        contrast=float((render_variance / photo_variance).sqrt()),
    )


def write_report(
    folder: Path,
    scored: Iterable[RenderedView],
    are_held_out: bool,
    training: Iterable[RenderedView],
    corrected: Sequence[str] = (),
) -> None:
    """Writes the report's two files into `folder`, and prints its scores and its warnings.

    Args:
        folder: The run's folder.
        scored: The views that give the score. Only the best and the worst are kept in memory.
        are_held_out: Whether the run has not trained on them.
        training: The training views, at any resolution. They are searched for outliers, and set against the score.
        corrected: The faults of the capture that the run has corrected.
    """
    scores: list[ViewScore] = []
    pictures = {}
    for view in scored:
        if view.mask is not None and not view.mask.any():
            continue
        scores.append(score_view(view))
        fitted = [score.fitted_psnr for score in scores]
        if fitted[-1] >= max(fitted):
            pictures["best"] = _beside_photo(view, "best", fitted[-1])
        if fitted[-1] <= min(fitted):
            pictures["worst"] = _beside_photo(view, "worst", fitted[-1])
    if not pictures:
        warn("There is no report, because the masks leave no pixel of the photos to score. Check the masks.")
        return
    training_scores = [score_view(view) for view in training if view.mask is None or view.mask.any()]
    warnings = diagnose(scores, training_scores if are_held_out else [])

    psnr = statistics.fmean(score.psnr for score in scores)
    ssim = statistics.fmean(score.ssim for score in scores)
    fitted_psnr = statistics.fmean(score.fitted_psnr for score in scores)
    contents = {
        "version": VERSION,
        "held_out": are_held_out,
        "psnr": psnr,
        "ssim": ssim,
        "fitted_psnr": fitted_psnr,
        "corrected": list(corrected),
        "warnings": warnings,
        "views": [{name: getattr(score, name) for name in ("name", "psnr", "ssim", "fitted_psnr")} for score in scores],
    }
    with whole_file(folder / SCORES_FILE) as file:
        file.write(json.dumps(contents, indent=2).encode() + b"\n")
    save_picture(folder / PICTURE_FILE, sheet([pictures["best"], pictures["worst"]]))

    which = "held-out photos" if are_held_out else "training photos, since none is held out"
    lowest, highest = min(score.psnr for score in scores), max(score.psnr for score in scores)
    say(f"PSNR {psnr:.2f} dB ({lowest:.1f} to {highest:.1f}) and SSIM {ssim:.3f} on {len(scores)} {which}.")
    say(f"With each photo's exposure and pose fitted to the scene, it is {fitted_psnr:.2f} dB.")
    say(f"The best and the worst view are beside their photos in {folder / PICTURE_FILE}")
    for warning in warnings:
        warn(warning)


def save_picture(path: Path, picture: Image.Image) -> None:
    with whole_file(path) as file:
        picture.save(file, "png", compress_level=1)


def diagnose(scores: Sequence[ViewScore], training_scores: Sequence[ViewScore]) -> list[str]:
    """Returns a warning, with the likely cause and the remedy, for each thing that is wrong with the scores."""
    warnings = []
    if statistics.median(score.contrast for score in scores) < _FLAT_CONTRAST:
        warnings.append(
            "The renders are nearly one flat colour. Most likely the run was too short, a learning rate is too high, "
            "or the cameras do not face the scene. Train with the default flags, and look at the cameras in the viewer."
        )
    psnr = statistics.fmean(score.fitted_psnr for score in scores)
    baseline = statistics.fmean(score.mean_colour_psnr for score in scores)
    if psnr < baseline + _MIN_GAIN:
        warnings.append(
            f"The score, {psnr:.1f} dB, is no better than that of each photo's mean colour, {baseline:.1f} dB. Most "
            "likely the poses do not belong to the photos, or use other axes, or the run was too short. Look at the "
            "cameras in the viewer, and find the poses again if they are wrong."
        )
    # A few misposed views would drag a mean down, and they have a warning of their own.
    held_out = _median_psnr(scores)
    if training_scores and held_out < _GOOD_PSNR and (trained := _median_psnr(training_scores)) > held_out + _MAX_GAP:
        warnings.append(
            f"The held-out photos typically score {held_out:.1f} dB, far below the training photos' {trained:.1f} dB, "
            "so the scene looks right only from where those were taken. Most likely they are too few or too far "
            "apart. Film again in smaller steps, so that everything shows in five photos or more."
        )
    if outliers := _far_below_the_rest(scores):
        warnings.append(
            f"{outliers} Most likely the pose is wrong, or the photo shows what too few others show. "
            "Find the poses again, or take more photos from there."
        )
    if outliers := _far_below_the_rest(training_scores):
        warnings.append(
            f"Among the training photos: {outliers} Most likely the pose is far off, or the photo is out of focus, or "
            "much of what it shows has moved. Leave such photos out."
        )
    return warnings


def _far_below_the_rest(scores: Sequence[ViewScore]) -> str | None:
    """Returns a sentence that names the views, or None if there are none."""
    if len(scores) < 3:
        return None
    median = _median_psnr(scores)
    outliers = sorted((score.fitted_psnr, score.name) for score in scores if score.fitted_psnr < median - _FAR_BELOW)
    if not outliers:
        return None
    names = ", ".join(f"{name} ({psnr:.1f} dB)" for psnr, name in outliers[:_MAX_NAMES])
    if len(outliers) > _MAX_NAMES:
        names += f" and {len(outliers) - _MAX_NAMES} more"
    verb = "is" if len(outliers) == 1 else "are"
    return f"{names} {verb} far below the median of {median:.1f} dB."


def _median_psnr(scores: Sequence[ViewScore]) -> float:
    return statistics.median(score.fitted_psnr for score in scores)


def _variance(image: Tensor, mask: Tensor | None) -> Tensor:
    pixels = image.flatten(1) if mask is None else image[:, mask]
    return pixels.var(dim=1, correction=0).mean().clamp(min=1e-10)


def _beside_photo(view: RenderedView, rank: str, psnr: float) -> list[Image.Image]:
    pictures = {view.name: view.photo, f"{rank} render, fitted, {psnr:.1f} dB": view.fitted}
    return [labelled(image.permute(1, 2, 0), label, _PICTURE_SIDE) for label, image in pictures.items()]
