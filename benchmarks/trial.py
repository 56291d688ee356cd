"""Training and scoring in this process, for the benchmarks that compare many runs. It is ns-train's step and ns-eval's
score, without their start-up."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from nht_nerfstudio.plugin.datamanager import NHTDataManager, NHTDataManagerConfig
from nht_nerfstudio.plugin.dataparser import NHTDataParserConfig
from nht_nerfstudio.plugin.lpips import Lpips
from nht_nerfstudio.plugin.presets import LITE
from nht_nerfstudio.plugin.start import first_scene
from nht_nerfstudio.render.native import threads_to_kernels
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.photometric import compare
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule, photo_at

SEED = 42


@dataclass
class Trained:
    fit: Fit
    seconds: float


def open_capture(data: Path) -> NHTDataManager:
    parser = NHTDataParserConfig(max_image_size=LITE.max_image_size)
    return NHTDataManagerConfig(data=data, dataparser=parser).setup(test_mode="test")


def train(
    capture: NHTDataManager, recipe: Recipe, steps: int, each: Callable[[int, Fit], None] | None = None
) -> Trained:
    photos = capture.photos
    scene, units = first_scene(capture, recipe, SEED)
    fit = Fit(scene, Schedule(recipe, steps), units, SEED, len(photos))
    began = time.perf_counter()
    with threads_to_kernels():
        for step in range(steps):
            fit.step(step, photos.example(photo_at(SEED, step, len(photos))))
            if each:
                each(step, fit)
    return Trained(fit, time.perf_counter() - began)


def score(capture: NHTDataManager, scene: Scene, lpips: Lpips | None = None) -> dict[str, float]:
    """Means over the held-out photos."""
    rows = []
    for camera, batch in capture.eval_dataloader:
        outputs = scene.render(camera)
        image, photo = outputs["rgb"].permute(2, 0, 1), batch["image"].permute(2, 0, 1)
        comparison = compare(image, photo)
        rows.append({"psnr": comparison.psnr, "ssim": comparison.ssim, "accumulation": outputs["accumulation"].mean()})
        if lpips and (distance := lpips(image, photo)) is not None:
            rows[-1]["lpips"] = torch.tensor(distance)
    return {name: float(torch.stack([row[name] for row in rows]).mean()) for name in rows[0]}
