"""How a scene holds up away from the cameras that it was trained on."""

import json
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from benchmarks.harness.results import Row
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trained, Trial, train_all
from benchmarks.quality.method import SH
from nht_nerfstudio import Scene, load
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.render.cameras import camera_from
from nht_nerfstudio.scene.viewpoints import pinhole
from nht_nerfstudio.training.photometric import colour_matched, compare

# The second path scores this share of the cameras, the highest, and leaves out as many again.
_SCORED_SHARE = 0.15
_SHEET_VIEWS = 4
_UNCORRECTED = dict.fromkeys(("steady_exposure", "refine_cameras", "ignore_transients", "model_blur"), False)


@subject
def second_path(captures: tuple[Path, ...], /, method: str = "nht", effort: float = 1.0, sh: bool = False) -> None:
    """PSNR with colours matched on the highest 15 % of the cameras, after training on the lowest 70 %.

    With --sh, spherical harmonics stand in for the textures, under the same recipe.
    """
    splits = [split_by_height(data) for data in captures]
    name = f"second-path-{'sh' if sh else method}"
    report(name, list(matched_scores(name, splits, method, effort, SH if sh else {})))


@subject
def matched(captures: tuple[Path, ...], /, method: str = "nht", effort: float = 1.0, corrections: bool = True) -> None:
    """PSNR on the usual held-out photos, plain and with colours matched.

    With --no-corrections, the photos' exposures, cameras, blur and passers-by are left as they are.
    """
    name = f"matched-{method}" if corrections else f"matched-{method}-uncorrected"
    report(name, list(matched_scores(name, captures, method, effort, {} if corrections else _UNCORRECTED)))


@subject
def generated(captures: tuple[Path, ...], /, method: str = "nht", effort: float = 1.0) -> None:
    """The generated room and turntable against their truth: 30 degrees off the path, a step back, and the walls' depth.

    The captures are those that quality/write-generated makes.
    """
    trials = [Trial(f"generated-{data.name}", data, ("--effort", effort, *NO_LPIPS), method) for data in captures]
    runs = list(train_all(trials))
    rows = [{"capture": data.name} | _against_truth(run, data) for data, run in zip(captures, runs, strict=True)]
    report(f"generated-{method}", rows)


@subject
def write_generated(folder: Path, /) -> None:
    """Writes the room and the turntable into a folder, with their truth."""
    from nht_nerfstudio.demo.scenarios import SCENARIOS

    for name, scenario in SCENARIOS.items():
        scenario.write_capture(folder / name)
        arrays = {}
        for kind, views in (scenario.off_path(400, 300) | {"path": scenario.path(None, 400, 300)[::8]}).items():
            truths = [scenario.truth(view) for view in views]
            arrays |= {
                f"{kind}_{field}": np.stack([getattr(one, field) for one in truths]) for field in truths[0]._fields
            }
            arrays |= {f"{kind}_c2w": np.stack([view.camera_to_world[:3] for view in views]), "fx": views[0].focal}
        np.savez_compressed(folder / f"{name}-truth.npz", **arrays)


def split_by_height(data: Path) -> Path:
    """Writes a transforms.json that names the capture's photos, with the second path for its test split."""
    capture = read_capture(data)
    poses = capture.camera_to_worlds
    order = np.argsort(-(poses[:, :, 3] @ poses[:, :, 1].mean(axis=0)), kind="stable")
    count = round(_SCORED_SHARE * len(order))
    paths = [str(photo.path.resolve()) for photo in capture.photos]
    frames = []
    for path, photo in zip(paths, capture.photos, strict=True):
        lens = photo.intrinsics
        frames.append(
            {"file_path": path, "transform_matrix": [*photo.camera_to_world.tolist(), [0, 0, 0, 1]]}
            | {"camera_model": "OPENCV" if lens.projection == "PERSPECTIVE" else "OPENCV_FISHEYE"}
            | {"w": lens.width, "h": lens.height, "fl_x": lens.fx, "fl_y": lens.fy, "cx": lens.cx, "cy": lens.cy}
            | dict(zip(("k1", "k2", "k3", "k4", "p1", "p2"), lens.distortion, strict=True))
        )
    scored = sorted(paths[index] for index in order[:count])
    contents = {
        "frames": frames,
        "train_filenames": sorted(paths[index] for index in order[2 * count :]),
        "val_filenames": scored,
        "test_filenames": scored,
    }
    folder = output_folder() / "second-paths" / data.name
    folder.mkdir(parents=True, exist_ok=True)
    if capture.points is not None:
        write_points(folder / "points.ply", capture.points, capture.colors)
        contents["ply_file_path"] = "points.ply"
    (folder / "transforms.json").write_text(json.dumps(contents))
    return folder


def write_points(path: Path, points: np.ndarray, colours: np.ndarray) -> None:
    from plyfile import PlyData, PlyElement

    vertices = np.rec.fromarrays([*points.T, *colours.T], names="x,y,z,red,green,blue")
    PlyData([PlyElement.describe(vertices, "vertex")]).write(path)


def matched_scores(
    name: str, captures: Sequence[Path], method: str, effort: float, settings: dict, more_flags: Sequence[object] = ()
) -> Iterator[Row]:
    """Trains on each capture, and scores ns-eval's pictures. "steady" is of the scene alone, with no predicted look."""
    from nerfstudio.utils.eval_utils import eval_setup

    flags = "--effort", effort, *NO_LPIPS, *more_flags
    trials = [Trial(f"{name}-{data.name}", data, flags, method, settings) for data in captures]
    for data, run in zip(captures, train_all(trials), strict=True):
        pipeline = eval_setup(run.config)[1]
        photos = [(camera, batch["image"][..., :3]) for camera, batch in pipeline.datamanager.eval_dataloader]
        pairs = [(pipeline.model.get_outputs_for_camera(camera)["rgb"].cpu(), photo) for camera, photo in photos]
        steady = [(pipeline.model.scene.render(camera)["rgb"].cpu(), photo) for camera, photo in photos]
        _save_sheet(run.config.with_name("scored.png"), pairs)
        plain = statistics.fmean(float(compare(*(image.permute(2, 0, 1) for image in pair)).psnr) for pair in pairs)
        row = {"matched psnr": matched_psnr(pairs), "steady matched psnr": matched_psnr(steady), "psnr": plain}
        print(data.name, row, flush=True)
        yield {"capture": data.name} | row | {"steps": run.cost["steps"], "primitives": len(pipeline.model.scene)}


def _against_truth(run: Trained, data: Path) -> Row:
    scene = load(run.config, device="cpu")
    truth = np.load(data.with_name(f"{data.name}-truth.npz"))
    row = {}
    for kind in ("path", "off", "back"):
        height, width = truth[f"{kind}_rgb"].shape[1:3]
        optics = pinhole(width, height, float(truth["fx"]))
        outputs = [scene.render(camera_from(optics, _in_scene(scene, pose))) for pose in truth[f"{kind}_c2w"]]
        pairs = [(one["rgb"], torch.tensor(rgb) / 255) for one, rgb in zip(outputs, truth[f"{kind}_rgb"], strict=True)]
        _save_sheet(run.config.with_name(f"{kind}.png"), pairs)
        row[kind] = matched_psnr(pairs)
        if kind == "path" and (is_wall := truth["path_wall"]).any():
            depths = np.stack([one["depth"][..., 0] for one in outputs]) * float(scene.to_capture[:3, 0].norm())
            row["wall error %"] = 100 * float(np.median(np.abs(depths[is_wall] / truth["path_depth"][is_wall] - 1)))
    return row


def _in_scene(scene: Scene, pose: np.ndarray) -> Tensor:
    """Maps a pose [3, 4] of the capture into the scene. Rendering takes the scale out of its rotation."""
    return torch.linalg.solve(scene.to_capture, torch.tensor([*pose.tolist(), [0, 0, 0, 1]]).double())[:3].float()


def matched_psnr(pairs: list[tuple[Tensor, Tensor]]) -> float:
    planes = [(render.permute(2, 0, 1), photo.permute(2, 0, 1)) for render, photo in pairs]
    return statistics.fmean(float(compare(colour_matched(render, photo), photo).psnr) for render, photo in planes)


def _save_sheet(path: Path, pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Saves some of the renders under their true pictures, because most faults hardly move a mean."""
    some = [pair for pair in pairs if pair[0].shape == pairs[0][0].shape][:: -(-len(pairs) // _SHEET_VIEWS)]
    sheet = torch.cat([torch.cat([photo, render]) for render, photo in some], dim=1)
    Image.fromarray((255 * sheet).round().byte().numpy()).save(path)
