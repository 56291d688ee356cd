"""The time that a stored scene takes to draw."""

from pathlib import Path

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import median_seconds
from nht_nerfstudio import load


@subject
def frames(sources: tuple[Path, ...], /, cameras: int = 4, rounds: int = 12) -> None:
    """The time of `Scene.render` on the CPU, from each scene's first start cameras."""
    report("frames", [_measure(source, cameras, rounds) for source in sources])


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
