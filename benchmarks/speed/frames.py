"""The time that a stored scene takes to draw."""

from pathlib import Path

import torch

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds
from nht_nerfstudio import load


@subject
def frames(sources: tuple[Path, ...], /, cameras: int = 4, rounds: int = 12) -> None:
    """The time of `Scene.render` on the CPU, from each scene's first start cameras."""
    report("frames", [_measure(source, cameras, rounds) for source in sources])


@subject
def precision(sources: tuple[Path, ...], /, cameras: int = 4, rounds: int = 12) -> None:
    """What decoding in bfloat16 gains in time, and how far its pictures are from those in float32."""
    report("precision", [_compare_precisions(source, cameras, rounds) for source in sources])


def _compare_precisions(source: Path, count: int, rounds: int) -> Row:
    from nht_nerfstudio.render.native import use_rounding  # Older commits lack it, and can still run `frames`.

    scene = load(source, device="cpu")
    row: Row = {"scene": source.name}
    pictures = []
    for name, rounds_products in (("float32", False), ("bfloat16", True)):
        with use_rounding(rounds_products):
            row[f"{name} ms"] = _measure(source, count, rounds)["ms"]
            pictures.append(torch.cat([scene.render(one)["rgb"].flatten() for one in scene.start_cameras()[:count]]))
    errors = (pictures[0] - pictures[1]).abs()
    if not errors.any():
        raise SystemExit("This processor does not decode in bfloat16.")
    return row | {"psnr": float(-10 * errors.square().mean().log10()), "worst of 255": 255 * float(errors.max())}


def _measure(source: Path, count: int, rounds: int) -> Row:
    scene = load(source, device="cpu")
    cameras = scene.start_cameras()[:count]

    def draw_all() -> None:
        for camera in cameras:
            scene.render(camera)

    draw_all()  # The first frames make the cameras' rays.
    seconds = median_seconds(draw_all, rounds) / len(cameras)
    size = f"{int(cameras[0].width)}×{int(cameras[0].height)}"
    return {"scene": source.name, "size": size, "primitives": len(scene), "ms": 1000 * seconds}
