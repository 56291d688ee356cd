"""What a render at a smaller size loses against a full one that is scaled down, with the pixel filter and without."""

import copy
import statistics
from dataclasses import replace
from pathlib import Path

from nerfstudio.cameras.cameras import Cameras
from torch import Tensor
from torch.nn import functional

from benchmarks.harness.captures import open_capture
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds
from nht_nerfstudio import Scene, load
from nht_nerfstudio.training.photometric import compare

_FACTORS = (1, 2, 4)


@subject
def antialiasing(pairs: tuple[Path, ...], /) -> None:
    """What the pixel filter wins back at half and a quarter of the size.

    Scores are against the held-out photos, scaled down by averaging. The full render has no filter.

    Args:
        pairs: A capture and a scene of it, as often as you like.
    """
    rows: list[Row] = []
    for data, source in zip(pairs[::2], pairs[1::2], strict=True):
        filtered = load(source, device="cpu")
        plain = replace(filtered, appearance=replace(filtered.appearance, pixel_filter=0.0))
        views = [(camera, batch["image"].permute(2, 0, 1)) for camera, batch in open_capture(data).eval_dataloader]
        for factor in _FACTORS:
            scores = [_scores(plain, filtered, camera, photo, factor) for camera, photo in views]
            full, without, with_filter, cost = map(statistics.mean, zip(*scores, strict=True))
            row = {"capture": data.name, "size": f"1/{factor}", "psnr, scaled down": full}
            rows.append(row | {"loss without": full - without, "loss with": full - with_filter, "time ratio": cost})
    report("antialiasing", rows)


def _scores(plain: Scene, filtered: Scene, camera: Cameras, photo: Tensor, factor: int) -> tuple[float, ...]:
    """Returns three PSNRs, and the filtered frame's time over the plain one's."""
    small = copy.deepcopy(camera)
    small.rescale_output_resolution(1 / factor)
    small_photo = functional.avg_pool2d(photo, factor)
    pictures = functional.avg_pool2d(_picture(plain, camera), factor), _picture(plain, small), _picture(filtered, small)
    ratios = [_seconds(filtered, small) / _seconds(plain, small) for _ in range(3)]
    return *(float(compare(picture, small_photo).psnr) for picture in pictures), statistics.median(ratios)


def _seconds(scene: Scene, camera: Cameras) -> float:
    return median_seconds(lambda: scene.render(camera), repeats=1)


def _picture(scene: Scene, camera: Cameras) -> Tensor:
    return scene.render(camera)["rgb"].permute(2, 0, 1)
