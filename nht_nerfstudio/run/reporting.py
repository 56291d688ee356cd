"""Renders a run's photos for its scores and its report. evaluation/report.py judges them."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from nht_nerfstudio.console import progress, say
from nht_nerfstudio.evaluation.camera_map import draw_map, measure_coverage
from nht_nerfstudio.evaluation.report import RenderedView, save_picture, write_report
from nht_nerfstudio.evaluation.sheets import labelled, sheet
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.off_path import off_path_views
from nht_nerfstudio.render.cameras import Cameras, CameraType
from nht_nerfstudio.run.capture import RunCapture
from nht_nerfstudio.run.run import Run
from nht_nerfstudio.scene.scene import Scene, draw_colours
from nht_nerfstudio.scene.viewpoints import views_of
from nht_nerfstudio.training.example import Example, Subgrid, Target

OFF_PATH_FILE = "off-path.png"
MAP_FILE = "cameras.png"

_SHEET_ROWS = 4
_SHEET_SIDE = 400
# A large capture's report takes an even sample of so many held-out and training photos, so that it stays quick.
_MAX_HELD_OUT = 64
_MAX_TRAINING = 500
# A training photo is only checked for being an outlier, for which this many pixels are enough.
_TRAINING_PIXELS = 4000


def report_on_run(folder: Path, run: Run) -> None:
    indices = _even_sample(len(run.capture.scored_photos), _MAX_HELD_OUT)
    scored = scored_views(run.capture, run.scene, progress(indices, len(indices), "Scoring"))
    write_report(folder, scored, run.capture.held_out > 0, _training_views(run))
    save_picture(folder / OFF_PATH_FILE, _off_path_sheet(run.scene))
    cameras = run.capture.placed.training.cameras[torch.tensor(run.trusted_photos)]
    coverage = measure_coverage(cameras.camera_to_worlds, _half_angles(cameras))
    centres = run.scene.primitives.centres.cpu()
    save_picture(folder / MAP_FILE, draw_map(cameras.camera_to_worlds, centres, coverage))
    say(f"{coverage.describe()} {MAP_FILE} is a map, and {OFF_PATH_FILE} shows what a visitor sees off the path.")


def scored_views(capture: RunCapture, scene: Scene, indices: Iterable[int] | None = None) -> Iterator[RenderedView]:
    """Yields the pairs of pictures that ns-eval scores, or those with these `indices`."""
    for index in range(len(capture.scored_photos)) if indices is None else indices:
        example = capture.scored_photos.example(index)._replace(backdrop=None)
        yield _rendered(capture.placed.scored.paths[index], scene, example.at(Subgrid(1, 0, 0)))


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
        example = run.capture.photos.example(index)
        stride = math.ceil(math.sqrt(example.pixels[..., 0].numel() / _TRAINING_PIXELS))
        example = example.at(Subgrid(stride, stride // 2, stride // 2))
        example = example._replace(view=run.fit.trained_view(example))
        yield _rendered(run.capture.placed.training.paths[index], run.scene, example)


def _rendered(path: Path, scene: Scene, example: Example) -> RenderedView:
    if scene.background is None:
        example = example.without_background()
    background = example.backdrop or scene.background
    target = Target.of(example, scene.decoder.device, None if background is None else torch.tensor(background))
    render = draw_colours(scene, example.view, background).permute(2, 0, 1)
    return RenderedView(path.name, render, target.colours, None if target.weights is None else target.weights > 0)


def _even_sample(count: int, most: int) -> range:
    return range(0, count, math.ceil(count / most))
