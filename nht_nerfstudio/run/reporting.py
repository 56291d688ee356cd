"""Renders a run's photos for its scores and its report. evaluation/report.py judges them."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from nht_nerfstudio.console import progress, say
from nht_nerfstudio.corrections.look import Look
from nht_nerfstudio.evaluation.camera_map import draw_map, measure_coverage
from nht_nerfstudio.evaluation.fitting import fitted_render
from nht_nerfstudio.evaluation.report import RenderedView, save_picture, write_report
from nht_nerfstudio.evaluation.sheets import labelled, sheet
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.off_path import off_path_views
from nht_nerfstudio.render.cameras import Cameras, CameraType
from nht_nerfstudio.run.looks import Looks
from nht_nerfstudio.run.run import Run
from nht_nerfstudio.scene.scene import Scene, draw, draw_colours
from nht_nerfstudio.scene.viewpoints import views_of
from nht_nerfstudio.training.example import Example, Subgrid, Target
from nht_nerfstudio.training.extensions.transients import WEIGHT_LEFT, TransientMasks

OFF_PATH_FILE = "off-path.png"
MAP_FILE = "cameras.png"
LEFT_OUT_FILE = "left-out.png"

_SHEET_ROWS = 4
_SHEET_SIDE = 400
_TINT = 1.0, 0.0, 1.0
# A large capture's report takes an even sample of so many held-out and training photos, so that it stays quick.
_MAX_HELD_OUT = 64
_MAX_TRAINING = 500
# A training photo is only checked for being an outlier, for which this many pixels are enough.
_TRAINING_PIXELS = 4000


def report_on_run(folder: Path, run: Run) -> None:
    indices = _even_sample(len(run.capture.scored_photos), _MAX_HELD_OUT)
    scored = scored_views(run, progress(indices, len(indices), "Scoring"))
    write_report(folder, scored, run.capture.held_out > 0, _training_views(run), run.fit.findings())
    if rows := _left_out(run):
        save_picture(folder / LEFT_OUT_FILE, sheet(rows))
        say(f"{LEFT_OUT_FILE} shows what passed through the photos, and was left out of the scene.")
    save_picture(folder / OFF_PATH_FILE, _off_path_sheet(run.scene))
    cameras = run.capture.placed.training.cameras[torch.tensor(run.trusted_photos)]
    coverage = measure_coverage(cameras.camera_to_worlds, _half_angles(cameras))
    centres = run.scene.primitives.centres.cpu()
    save_picture(folder / MAP_FILE, draw_map(cameras.camera_to_worlds, centres, coverage))
    say(f"{coverage.describe()} {MAP_FILE} is a map, and {OFF_PATH_FILE} shows what a visitor sees off the path.")


def scored_views(run: Run, indices: Iterable[int] | None = None) -> Iterator[RenderedView]:
    """Yields the pictures that ns-eval scores, or those with these `indices`."""
    placed = run.capture.placed
    looks = Looks(run.fit.state(), placed.training, placed.scored)
    for index in range(len(placed.scored)) if indices is None else indices:
        example = run.capture.scored_photos.example(index)._replace(backdrop=None).at(Subgrid(1, 0, 0))
        yield _scored_view(placed.scored.paths[index], run.scene, example, looks.of_scored(index))


def _scored_view(path: Path, scene: Scene, example: Example, look: Look) -> RenderedView:
    target = _target(scene, example)
    mask = None if target.weights is None else target.weights > 0
    render = look.colours(draw(scene, look.view(example.view)), scene.background is not None).permute(2, 0, 1)
    fitted = fitted_render(scene, example.view, target.colours, mask, render)
    return RenderedView(path.name, render, target.colours, mask, fitted)


def _left_out(run: Run) -> list[list[Image.Image]]:
    """Returns a row for each of the photos that lose most: the photo, what is left out of it, and the scene."""
    shares = run.fit.state().get(TransientMasks.name, torch.zeros(0, 1))[:, 0]
    rows = []
    for index in shares.argsort(descending=True)[: min(_SHEET_ROWS, int(shares.count_nonzero()))].tolist():
        render, target = _as_trained(run, index, _SHEET_SIDE**2)
        weights = torch.ones_like(render[0]) if target.weights is None else target.weights
        tinted = target.colours.lerp(render.new_tensor(_TINT)[:, None, None], (1 - weights) / 2)
        pictures = {run.capture.placed.training.paths[index].name: target.colours, "left out": tinted, "scene": render}
        rows.append([labelled(image.permute(1, 2, 0), label, _SHEET_SIDE) for label, image in pictures.items()])
    return rows


def _off_path_sheet(scene: Scene) -> Image.Image:
    """Returns a row for each of a few start cameras, with the views that a visitor reaches from it."""
    extent = measure_extent(scene)
    rows = []
    for camera in range(min(_SHEET_ROWS, len(extent.viewpoints))):
        viewpoints = off_path_views(extent, camera)
        views = views_of(viewpoints.values(), _SHEET_SIDE, scene.decoder.device)
        pairs = zip(viewpoints, views, strict=True)
        rows.append([labelled(draw_colours(scene, view), name, _SHEET_SIDE) for name, view in pairs])
    return sheet(rows)


def _half_angles(cameras: Cameras) -> Tensor:
    """[C] half the angle that each camera sees from side to side."""
    tangents = (cameras.width / 2 / cameras.fx.abs())[:, 0]
    is_pinhole = cameras.camera_type[:, 0] == CameraType.PERSPECTIVE.value
    is_panorama = cameras.camera_type[:, 0] == CameraType.EQUIRECTANGULAR.value
    return tangents.atan().where(is_pinhole, tangents.clamp(max=math.pi)).masked_fill(is_panorama, math.pi)


def _training_views(run: Run) -> Iterator[RenderedView]:
    for place in _even_sample(len(run.trusted_photos), _MAX_TRAINING):
        index = run.trusted_photos[place]
        render, target = _as_trained(run, index, _TRAINING_PIXELS)
        mask = None if target.weights is None else target.weights > WEIGHT_LEFT * 2
        yield RenderedView(run.capture.placed.training.paths[index].name, render, target.colours, mask, render)


def _as_trained(run: Run, index: int, pixels: int) -> tuple[Tensor, Target]:
    """Returns the render [3, H, W] and the target of a training photo with its corrections, at about so many pixels."""
    example = run.capture.photos.example(index)
    stride = math.ceil(math.sqrt(example.pixels[..., 0].numel() / pixels))
    example = example.at(Subgrid(stride, stride // 2, stride // 2))
    target = _target(run.scene, example)
    render = draw_colours(run.scene, run.fit.trained_view(example), target.background).permute(2, 0, 1)
    return render, run.fit.trained_target(render, target, index)


def _target(scene: Scene, example: Example) -> Target:
    if scene.background is None:
        example = example.without_background()
    background = example.backdrop or scene.background
    return Target.of(example, scene.decoder.device, None if background is None else torch.tensor(background))


def _even_sample(count: int, most: int) -> range:
    return range(0, count, math.ceil(count / most))
