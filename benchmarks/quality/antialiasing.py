"""What a render at a smaller size loses against a full one that is scaled down, with each part of the anti-aliasing."""

import copy
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from nerfstudio.cameras.cameras import Cameras
from torch import Tensor

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds
from benchmarks.quality.off_path import matched_psnr
from nht_nerfstudio import Scene, load
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.scene import draw
from nht_nerfstudio.scene.supersampling import averaged

_FACTORS = (1, 2, 3, 4)

_Renderer = Callable[[Cameras], dict[str, Tensor]]


@subject
def antialiasing(pairs: tuple[Path, ...], /) -> None:
    """What the pixel filter and supersampling win back at a half, a third and a quarter of the size.

    Scores are against the held-out photos, scaled down by averaging, with colours matched.
    The full render has no filter.

    Args:
        pairs: A capture and a scene of it, as often as you like.
    """
    rows: list[Row] = []
    for data, source in zip(pairs[::2], pairs[1::2], strict=True):
        scene = load(source, device="cpu")
        plain = replace(scene, appearance=replace(scene.appearance, pixel_filter=0.0))
        renderers = {"none": plain.render, "filter": partial(_with_one_ray, scene), "Scene.render": scene.render}
        views = [(camera, batch["image"]) for camera, batch in open_capture(data).eval_dataloader]
        for factor in _FACTORS:
            for name, render in renderers.items():
                results = [_measure(plain, render, camera, photo, factor) for camera, photo in views]
                full, small, seconds = map(statistics.mean, zip(*results, strict=True))
                row = {"capture": data.name, "size": f"1/{factor}", "anti-aliasing": name}
                rows.append(row | {"psnr, scaled down": full, "loss": full - small, "ms": 1000 * seconds})
    report("antialiasing", rows)


def _with_one_ray(scene: Scene, camera: Cameras) -> dict[str, Tensor]:
    """The viewers draw in this way."""
    return draw(scene, view_from_camera(camera, scene.decoder.device))


def _measure(plain: Scene, render: _Renderer, camera: Cameras, photo: Tensor, factor: int) -> tuple[float, ...]:
    """Returns the PSNRs of a full render that is scaled down and of a small one, and the small one's seconds."""
    small = copy.deepcopy(camera)
    small.rescale_output_resolution(1 / factor)
    wanted = averaged(photo, factor)
    pictures = averaged(plain.render(camera)["rgb"], factor), render(small)["rgb"]
    scores = [matched_psnr([(picture, wanted)]) for picture in pictures]
    return *scores, median_seconds(lambda: render(small), repeats=3)
