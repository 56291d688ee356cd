"""What wrong poses, changing exposure and missing seed points cost, and what the remedies win back.

python -m benchmarks.captures FOX EUROC

The faults are put into the training photos of copies of the first capture. Held-out photos stay as they are.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import tyro
from PIL import Image
from plyfile import PlyData, PlyElement
from scipy.spatial.transform import Rotation

from benchmarks.measure import Row, ns_eval, ns_train, report
from benchmarks.trial import open_capture

_POSES, _EXPOSURE = ("--pipeline.model.camera-optimizer.mode", "SO3xR3"), ("--pipeline.model.correct-exposure", True)


def main(perspective: Path, changing_exposure: Path, /, steps: int = 1500) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder, rows = Path(temporary), list[Row]()
        turned, gained = (
            _copy(perspective, folder / "turned", degrees=0.5),
            _copy(perspective, folder / "gains", gain=0.4),
        )
        cases = [
            (perspective.name, perspective, ()),
            ("poses turned by 0.5°", turned, ()),
            ("poses turned by 0.5°", turned, _POSES),
            ("gains from 0.6 to 1.4", gained, ()),
            ("gains from 0.6 to 1.4", gained, _EXPOSURE),
            ("no seed points", _copy(perspective, folder / "bare", seeds=False), ()),
            (changing_exposure.name, changing_exposure, (*_EXPOSURE, "--pipeline.model.exposure-lr", 0)),
            (changing_exposure.name, changing_exposure, _EXPOSURE),
        ]
        for name, data, flags in cases:
            common = "--max-num-iterations", steps, "--pipeline.model.lpips", False
            config, _ = ns_train("nht", data, folder, f"run{len(rows)}", *common, *flags)
            rows.append({"capture": name, "remedy": flags in (_POSES, _EXPOSURE)} | ns_eval(config))
    report("captures", rows)


def _copy(data: Path, folder: Path, degrees: float = 0, gain: float = 0, seeds: bool = True) -> Path:
    capture, random, frames = open_capture(data), np.random.default_rng(0), []
    folder.mkdir()
    for split, dataset in (("train", capture.train_dataset), ("test", capture.eval_dataset)):
        gains = 1 + gain * random.permutation(np.linspace(-1, 1, len(dataset))) * (split == "train")
        for index in range(len(dataset)):
            camera, name, axis = dataset.cameras[index], f"{split}_{index:04}.png", random.normal(size=3)
            pixels = (dataset.get_numpy_image(index) * gains[index]).round().clip(0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(folder / name, compress_level=1)
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees * (split == "train"), degrees=True)
            pose = np.vstack([camera.camera_to_worlds.numpy(), [0, 0, 0, 1]])
            pose[:3, :3] = pose[:3, :3] @ turn.as_matrix()
            lens = dict(zip(("k1", "k2", "k3", "k4", "p1", "p2"), camera.distortion_params.tolist(), strict=True))
            lens |= {"fl_x": camera.fx.item(), "fl_y": camera.fy.item(), "cx": camera.cx.item(), "cy": camera.cy.item()}
            frames.append({"file_path": name, "transform_matrix": pose.tolist(), **lens})
    names = [frame["file_path"] for frame in frames]
    fields = {f"{split}_filenames": [name for name in names if name.startswith(split)] for split in ("train", "test")}
    if seeds:
        metadata = capture.train_dataparser_outputs.metadata
        columns = [*metadata["points3D_xyz"].numpy().T, *metadata["points3D_rgb"].numpy().T]
        vertices = np.rec.fromarrays(columns, names="x,y,z,red,green,blue")
        PlyData([PlyElement.describe(vertices, "vertex")]).write(str(folder / "points.ply"))
    (folder / "transforms.json").write_text(
        json.dumps(fields | {"frames": frames} | ({"ply_file_path": "points.ply"} if seeds else {}))
    )
    return folder


if __name__ == "__main__":
    tyro.cli(main)
