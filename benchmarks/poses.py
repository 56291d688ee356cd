"""Finding poses: how many views are posed, at what cost, and how good a scene they give.

python -m benchmarks.poses footage SOURCE...
python -m benchmarks.poses scenes SOURCE CAPTURE [SOURCE CAPTURE]...
python -m benchmarks.poses scaling
"""

import tempfile
from pathlib import Path

import tyro
from PIL import Image

from benchmarks import terrain
from benchmarks.measure import REFERENCE_RATE, Row, command, matmul_rate, ns_eval, ns_train, report
from nht_nerfstudio.sfm.report import read_report


def footage(sources: tuple[Path, ...], /) -> None:
    """Times `nht poses` on each video or folder of photos, from the command's start to its end."""
    report("poses", [{"footage": f"{source.parent.name}/{source.name}"} | _find(source) for source in sources])


def scenes(pairs: tuple[Path, ...], /, effort: float = 1.0, output_dir: Path = Path("outputs/benchmarks")) -> None:
    """Trains on each source with the poses that are found, and on the capture that has the same views with poses."""
    rows = []
    for source, capture in zip(pairs[::2], pairs[1::2], strict=True):
        row: Row = {"capture": capture.name, "effort": effort}
        for poses, data in {"found": source, "given": capture}.items():
            run = ns_train("nht", data, output_dir / "poses", f"{capture.name}-{poses}", "--effort", effort)
            row[f"psnr, {poses} poses"] = ns_eval(run.config)["psnr"]
        rows.append(row)
        report("poses-scenes", rows)


def scaling(counts: tuple[int, ...] = (100, 1000), width: int = 320, height: int = 240, photos: bool = False) -> None:
    """Times generated walks of several lengths. Each ends where it began, and every frame of it is needed."""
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
    report("poses-scaling-photos" if photos else "poses-scaling", rows)


def _find(source: Path) -> Row:
    with tempfile.TemporaryDirectory() as output:
        rate_before = matmul_rate()
        run = command("nht", "poses", source, output)
        rate = (rate_before + matmul_rate()) / 2
        found = read_report(Path(output))
    if found is None:
        raise SystemExit(f"nht poses left no report:\n{run.output}")
    return {
        "views": found.posed + len(found.unposed),
        "posed": found.posed,
        "error px": found.reprojection_error,
        "seconds": run.seconds * rate / REFERENCE_RATE,
        "clock seconds": run.seconds,
        "rate": rate,
        "peak GB": run.peak_gigabytes,
    }


if __name__ == "__main__":
    tyro.extras.subcommand_cli_from_dict({task.__name__: task for task in (footage, scenes, scaling)})
