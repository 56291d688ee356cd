"""Selecting the demo's objects by clicks, in a scene that is trained on DINOv2's maps of its pictures.

The clicks are simulated, in the first 8 start cameras. Each goes to the deepest point of what is still wrong, as is
usual in interactive segmentation. The scores are of the held-out photos, against the ray tracer's true outlines.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import train
from benchmarks.semantics.head import CPU, semantic_trial
from nht_nerfstudio import load
from nht_nerfstudio.demo import capture as demo
from nht_nerfstudio.demo.world import OBJECT_NAMES, demo_world
from nht_nerfstudio.plugin.datamanager import NHTDataManager
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, draw, start_views
from nht_nerfstudio.semantics.clicks import Click, click_in_start_camera
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.survey import coverage

OBJECTS = "box", "tin", "glossy ball", "beach ball"
_THRESHOLD = 0.5
_CAMERAS = 8
_MAX_CLICKS = 3
_MIN_DEPTH = 4  # Nobody clicks on a region that is thinner than twice this many pixels.


class _Shot(NamedTuple):
    view: View
    traced: demo.View
    """The same camera, for the ray tracer."""
    ids: Tensor
    """[H, W] the object that each pixel's centre shows."""


@subject
def selection(steps: int = 1500) -> None:
    """How well clicks select the demo's objects."""
    data = output_folder() / "demo"
    demo.write_capture(data)
    run = train(semantic_trial(data, output_folder() / "demo-maps", steps))
    report("selection", measure(open_capture(data), load(run.config, device="cpu")))


def measure(capture: NHTDataManager, scene: Scene) -> list[Row]:
    began = time.process_time()
    selector = Selector(scene)
    seconds = time.process_time() - began
    starts = [_shot(scene, view) for view in start_views(scene, 320, _CAMERAS)]
    held_out = held_out_shots(capture, scene)
    photos = [batch["image"] for _, batch in capture.eval_dataloader]

    def select(clicks: list[Click]) -> Tensor:
        return selector.select(clicks, None, _THRESHOLD).mask(scene.primitives)

    rows = []
    for name in OBJECTS:
        number = OBJECT_NAMES.index(name)
        clicks: list[Click] = []
        selected = select(clicks)
        while len(clicks) < _MAX_CLICKS and (click := _next_click(scene, selected, dict(enumerate(starts)), number)):
            clicks.append(click)
            selected = select(clicks)
        firsts = [_next_click(scene, select([]), {camera: shot}, number) for camera, shot in enumerate(starts)]
        single_ious = [iou_of(scene, select([click]), held_out, number) for click in firsts if click]
        rows.append(
            {
                "object": name,
                "clicks": len(clicks),
                "IoU": iou_of(scene, selected, held_out, number),
                "IoU alone": _iou_alone(scene.keep(selected), held_out, number),
                "dB lost": _loss_beside(scene, scene.delete(selected), held_out, photos, number),
                "single clicks": len(single_ious),
                "of those, above 0.85": sum(iou >= 0.85 for iou in single_ious),
                "CPU seconds to survey": seconds,
            }
        )
    return rows


def held_out_shots(capture: NHTDataManager, scene: Scene) -> list[_Shot]:
    return [_shot(scene, view_from_camera(camera, CPU)) for camera, _ in capture.eval_dataloader]


def _shot(scene: Scene, view: View) -> _Shot:
    pose = scene.to_capture @ torch.cat([view.camera_to_world.double(), torch.eye(4)[3:]])
    pose[:3, :3] /= pose[:3, :3].norm(dim=0)
    traced = demo.View(pose.numpy(), view.ray_grid.width, view.ray_grid.height)
    return _Shot(view, traced, torch.from_numpy(demo.ground_truth(traced).ids))


def _next_click(scene: Scene, selected: Tensor, shots: dict[int, _Shot], number: int) -> Click | None:
    """Returns a click on the deepest point of the errors in these start cameras, unless all are thin."""
    deepest = _MIN_DEPTH
    click = None
    for camera, shot in shots.items():
        truth = shot.ids == number
        shown = coverage(scene, selected, shot.view)[..., 0] > 0.5
        for wanted, wrong in ((True, truth & ~shown), (False, shown & ~truth)):
            depths = distance_transform_edt(np.pad(wrong.numpy(), 1))[1:-1, 1:-1]
            if depths.max() > deepest:
                deepest = depths.max()
                y, x = (np.array(np.unravel_index(depths.argmax(), depths.shape)) + 0.5) / depths.shape
                click = click_in_start_camera(scene, camera, x, y, wanted)
    return click


def iou_of(scene: Scene, selected: Tensor, shots: list[_Shot], number: int) -> float:
    """Compares the pixels that are mostly of selected primitives with those that show the object."""
    found = [coverage(scene, selected, shot.view)[..., 0] > 0.5 for shot in shots]
    return _intersection_over_union(found, [shot.ids == number for shot in shots])


def _iou_alone(part: Scene, shots: list[_Shot], number: int) -> float:
    """Compares the selection with the object when nothing else is there, so hidden sides and strays count."""
    alone = replace(demo_world(), surfaces=demo_world().surfaces[number : number + 1])
    found = [draw(part, shot.view)["accumulation"].flatten() > 0.5 for shot in shots]
    truths = [torch.from_numpy(alone.cast(*shot.traced.rays()).distances).isfinite() for shot in shots]
    return _intersection_over_union(found, truths)


def _intersection_over_union(found: list[Tensor], truths: list[Tensor]) -> float:
    return float((torch.stack(found) & torch.stack(truths)).sum() / (torch.stack(found) | torch.stack(truths)).sum())


def _loss_beside(whole: Scene, rest: Scene, shots: list[_Shot], photos: list[Tensor], number: int) -> float:
    """Returns the PSNR in dB that the deletion costs in all the pixels whose centre does not show the object."""

    def squared_error(scene: Scene) -> Tensor:
        errors = (draw(scene, shot.view)["rgb"] - photo for shot, photo in zip(shots, photos, strict=True))
        return sum(error[shot.ids != number].square().sum() for error, shot in zip(errors, shots, strict=True))

    return float(10 * (squared_error(rest) / squared_error(whole)).log10())
