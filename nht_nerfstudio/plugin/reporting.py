"""Renders a finished run's photos for its report. evaluation/report.py judges them."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from nht_nerfstudio.console import progress
from nht_nerfstudio.evaluation.report import RenderedView, write_report
from nht_nerfstudio.plugin.datamanager import NHTDataManager
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.scene import Scene, draw_colours
from nht_nerfstudio.training.example import Subgrid, Target
from nht_nerfstudio.training.fit import Fit

# A large capture's report takes an even sample of so many held-out and training photos, so that it stays quick.
_MAX_HELD_OUT = 64
_MAX_TRAINING = 500
# A training photo is only checked for being an outlier, for which this many pixels are enough.
_TRAINING_PIXELS = 4000


def report_on_run(folder: Path, datamanager: NHTDataManager, fit: Fit, trained_on: Sequence[int]) -> None:
    held_out = _held_out_views(datamanager, fit.scene)
    write_report(folder, held_out, datamanager.held_out > 0, _training_views(datamanager, fit, trained_on))


def _held_out_views(datamanager: NHTDataManager, scene: Scene) -> Iterator[RenderedView]:
    """Yields the pairs of pictures that ns-eval scores."""
    device = scene.decoder.device
    paths = datamanager.eval_dataset.image_filenames
    indices = _even_sample(len(paths), _MAX_HELD_OUT)
    for index in progress(indices, len(indices), "Scoring"):
        camera, batch = datamanager.eval_dataloader.get_camera(index)
        view = view_from_camera(camera, device)
        mask = view.ray_grid.restrict(batch["mask"][..., 0].to(device) if "mask" in batch else None)
        render = draw_colours(scene, view).permute(2, 0, 1)
        yield RenderedView(paths[index].name, render, batch["image"].to(device).permute(2, 0, 1), mask)


def _training_views(datamanager: NHTDataManager, fit: Fit, trained_on: Sequence[int]) -> Iterator[RenderedView]:
    scene = fit.scene
    photos = datamanager.load_photos()
    paths = datamanager.train_dataset.image_filenames
    for place in _even_sample(len(trained_on), _MAX_TRAINING):
        index = trained_on[place]
        example = photos.example(index)
        stride = math.ceil(math.sqrt(example.pixels[..., 0].numel() / _TRAINING_PIXELS))
        example = example.at(Subgrid(stride, stride // 2, stride // 2))
        if scene.background is None:
            example = example.without_background()
        background = example.backdrop or scene.background
        target = Target.of(example, scene.decoder.device, None if background is None else torch.tensor(background))
        render = draw_colours(scene, fit.trained_view(example), background).permute(2, 0, 1)
        yield RenderedView(paths[index].name, render, target.colours, target.mask)


def _even_sample(count: int, most: int) -> range:
    return range(0, count, math.ceil(count / most))
