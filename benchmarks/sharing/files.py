"""The size and quality of a run's exports.

Quality is the mean PSNR over the held-out photos, with colours matched, since their exposures would hide a loss.
The PLY file is drawn by the classic renderer, not by ours.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from nerfstudio.cameras.cameras import Cameras
from nerfstudio.utils.eval_utils import eval_setup
from torch import Tensor

from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.quality.off_path import matched_psnr
from benchmarks.sharing import classic
from benchmarks.sharing.timed_export import timed_export
from nht_nerfstudio import Scene, load
from nht_nerfstudio.exports.coordinates import frame_for

Photos = list[tuple[Cameras, Tensor]]


@subject
def files(config: Path, /, name: str | None = None, steps: int | None = None) -> None:
    """The size, quality and time of a run's .nht and .ply files, which stay in the output folder.

    Args:
        config: The config.yml of a run with perspective cameras.
        name: The scene's name in the report. The default is the name of the run's experiment.
        steps: The number of steps for baking the splats. The default is that of the export.
    """
    trainer_config, pipeline, *_ = eval_setup(config)
    name = name or trainer_config.experiment_name
    photos = [(camera, batch["image"].cpu()) for camera, batch in pipeline.datamanager.eval_dataloader]
    scene = load(config)
    run = {
        "primitives": len(scene),
        "features": scene.appearance.num_features,
        "psnr": _psnr_of(scene, photos),
        "held_out_photos": len(photos),
    }
    folder = output_folder()
    exports = {
        ".nht": _measure_nht(scene, photos, folder / "scene.nht"),
        ".ply": _measure_ply(scene, photos, folder / "splats.ply", steps),
    }

    rows = [{"scene": name, "export": "none: the run", **run}]
    for label, file in exports.items():
        row = {
            "scene": name,
            "export": label,
            **file,
            "growth": file["primitives"] / len(scene),
            "db_lost": run["psnr"] - file["psnr"],
            "bytes_per_primitive": file["bytes"] / file["primitives"],
        }
        rows.append(row)
    report(f"files-{name}", rows)


def _measure_nht(scene: Scene, photos: Photos, path: Path) -> Row:
    cost = timed_export(scene, path)
    loaded = load(path)
    return {**cost, "primitives": len(loaded), "psnr": _psnr_of(loaded, photos)}


def _measure_ply(scene: Scene, photos: Photos, path: Path, steps: int | None) -> Row:
    cost = timed_export(scene, path, steps=steps)
    splats = classic.read_splats(path)
    to_file = scene.to_capture.clone()
    to_file[:3, 3] -= to_file.new_tensor(frame_for(scene, "capture").offset or 0)
    psnr = _psnr(partial(classic.render, splats, to_file=to_file), photos)
    return {**cost, "primitives": len(splats.means), "psnr": psnr}


def _psnr_of(scene: Scene, photos: Photos) -> float:
    return _psnr(lambda camera: scene.render(camera)["rgb"].cpu(), photos)


def _psnr(draw: Callable[[Cameras], Tensor], photos: Photos) -> float:
    return matched_psnr([(draw(camera.to("cpu")), photo) for camera, photo in photos])
