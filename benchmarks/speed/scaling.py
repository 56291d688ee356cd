"""Time and memory at ten times the pixels, primitives and photos, and at the sizes that the docs promise.

Each case has a process of its own. Primitives shrink as their number grows, so that they cover the view equally often.
"""

import json
import math
import shutil
import tempfile
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from nerfstudio.cameras.cameras import Cameras
from PIL import Image

from benchmarks.harness import older
from benchmarks.harness.processes import each
from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds, peak_gigabytes
from benchmarks.harness.training import Trial, train
from nht_nerfstudio.demo.capture import write_capture
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.scene.decoder import initial_weights
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.example import Example
from nht_nerfstudio.training.fit import Fit
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units


class _Case(NamedTuple):
    work: Literal["step", "frame"]
    width: int
    height: int
    primitives: int


_CASES = [
    _Case("step", 640, 360, 100_000),
    _Case("step", 2024, 1138, 100_000),
    _Case("step", 640, 360, 1_000_000),
    _Case("frame", 640, 360, 100_000),
    _Case("frame", 2024, 1138, 100_000),
    _Case("frame", 640, 360, 1_000_000),
    _Case("frame", 3840, 2160, 1_000_000),
]


@subject
def scaling(photos: tuple[int, ...] = (200, 2000)) -> None:
    """Time and memory at ten times the pixels, primitives and photos."""
    rows = list(each(_case_row, _CASES))
    with tempfile.TemporaryDirectory() as folder:
        rows += [_many_photos_row(Path(folder), count) for count in photos]
    report("scaling", rows)


@subject
def large(primitives: int = 1_000_000, width: int = 1600, height: int = 1066, rounds: int = 3) -> None:
    """A frame and a step of a random cloud, by default at the paper's scale."""
    # The frame comes first, because its peak is the lower one.
    report("large", [_case_row(_Case(work, width, height, primitives), rounds) for work in ("frame", "step")])


def _case_row(case: _Case, rounds: int = 3) -> Row:
    return {
        "work": case.work,
        "size": f"{case.width}×{case.height}",
        "primitives": case.primitives,
        "seconds": _seconds(case, rounds),
        "peak GB": peak_gigabytes(),
    }


def _many_photos_row(folder: Path, photos: int) -> Row:
    data = _write_video_capture(folder / str(photos), photos)
    flags = ("--max-num-iterations", 300, "--pipeline.model.max-primitives", 100_000)
    run = train(Trial(f"{photos}-photos", data, (*flags, "nht-data", "--max-image-size", 1920)))
    return {
        "work": f"300 steps on {photos} photos",
        "size": "1920×1080",
        "primitives": 100_000,
        "seconds": run.cost["seconds"],
        "peak GB": run.cost["peak GB"],
    }


def _seconds(case: _Case, rounds: int) -> float:
    """Times a frame or a step, with the paper's 48 features and 128×3 decoder."""
    recipe = Recipe(refine_stop=0)
    generator = torch.Generator().manual_seed(0)
    cloud = _random_cloud(case.primitives, generator)
    scene = Scene(cloud, initial_weights(recipe.appearance(), generator), recipe.appearance())
    width, height = case.width, case.height
    camera = Cameras(torch.eye(4)[:3], float(width), float(width), width / 2, height / 2, width, height)
    if case.work == "frame":
        return median_seconds(lambda: scene.render(camera), rounds)
    fit = Fit(scene, Schedule(recipe, 100), Units(unit=1, extent=1), seed=0, photos=1)
    photo = torch.zeros(height, width, 3, dtype=torch.uint8)
    example = Example(view_from_camera(camera, torch.device("cpu")), photo)
    return median_seconds(lambda: fit.step(0, example), rounds)


def _random_cloud(count: int, generator: torch.Generator) -> Primitives:
    """Scatters Gaussians through a slab that fills the camera's view."""
    means = torch.rand(count, 3, generator=generator) * torch.tensor([4, 2.25, 1]) - torch.tensor([2, 1.125, 4.5])
    quats, scales, features = torch.randn(count, 55, generator=generator).split([4, 3, 48], dim=1)
    return older.gaussians(
        means=means,
        quats=quats.clone(),
        scales=0.3 * scales - math.log(count) / 2 + 1,
        opacities=torch.zeros(count),
        features=features.clone(),
    )


def _write_video_capture(folder: Path, photos: int) -> Path:
    """Enlarges ten views of the demo scene to 1080p, and copies each many times."""
    write_capture(folder, views=10, width=320, height=180)
    fields = json.loads((folder / "transforms.json").read_text())
    views = fields["frames"]
    frames = []
    for number in range(photos):
        view = views[number % len(views)]
        name = f"images/frame{number:05}.jpg"
        if number < len(views):
            Image.open(folder / view["file_path"]).resize((1920, 1080)).save(folder / name, quality=90)
        else:
            shutil.copy(folder / frames[number % len(views)]["file_path"], folder / name)
        frames.append(view | {"file_path": name})
    fields |= {key: 6 * fields[key] for key in ("w", "h", "fl_x", "fl_y", "cx", "cy")}
    (folder / "transforms.json").write_text(json.dumps(fields | {"frames": frames}))
    return folder
