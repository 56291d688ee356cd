"""Finding poses: how many views are posed, at what cost, and how good a scene they give."""

import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.harness.results import Row
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.timing import command
from benchmarks.harness.training import NO_LPIPS, Trial, score_all, train_all
from benchmarks.poses import terrain
from nht_nerfstudio.sfm.report import read_report


@subject
def footage(sources: tuple[Path, ...], /) -> None:
    """The time and the result of `nht poses` on each video or folder of photos."""
    report("footage", [{"footage": f"{source.parent.name}/{source.name}"} | _find(source) for source in sources])


@subject
def scenes(pairs: tuple[Path, ...], /, effort: float = 1.0) -> None:
    """The score of a run on the poses that are found, against one on a capture's own.

    Args:
        pairs: Footage, and a capture that has the same views with poses, as often as you like.
        effort: That of both runs.
    """
    flags = "--effort", effort, *NO_LPIPS
    rows = []
    for source, capture in zip(pairs[::2], pairs[1::2], strict=True):
        trials = [Trial(f"{capture.name}-found", source, flags), Trial(f"{capture.name}-given", capture, flags)]
        found, given = (scores["psnr"] for scores in score_all(list(train_all(trials))))
        rows.append({"capture": capture.name, "effort": effort, "psnr, found poses": found, "psnr, given poses": given})
        report("scenes", rows)


@subject
def scaling(counts: tuple[int, ...] = (100, 1000), width: int = 320, height: int = 240, photos: bool = False) -> None:
    """The time of generated walks of several lengths. Each is a loop, and needs all its frames."""
    rows = []
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            pictures = (terrain.picture(pose, width, height) for pose in terrain.ring(count))
            if photos:
                for number, pixels in enumerate(pictures):
                    Image.fromarray(pixels).save(Path(folder) / f"{number}.jpg", quality=95)
            else:
                terrain.film(Path(folder) / "walk.mp4", pictures)
            rows.append({"frames": count} | _find(Path(folder)))
    report("scaling-photos" if photos else "scaling", rows)


def _find(source: Path) -> Row:
    with tempfile.TemporaryDirectory() as output:
        run = command("nht", "poses", source, output)
        found = read_report(Path(output))
    if found is None:
        raise SystemExit(f"nht poses left no report:\n{run.output}")
    return {
        "views": found.posed + len(found.unposed),
        "posed": found.posed,
        "error px": found.reprojection_error,
        "torn": "do not join up" in run.output,
        "seconds": run.seconds,
        "peak GB": run.peak_gigabytes,
    }
