"""What wrong poses, changing exposure and missing seed points cost, and what the remedies win back.

The faults are put into the training photos of copies of the first capture. Held-out photos stay as they are.
"""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nerfstudio.cameras.cameras import Cameras
from PIL import Image
from plyfile import PlyData, PlyElement
from scipy.spatial.transform import Rotation

from benchmarks.harness.captures import open_capture
from benchmarks.harness.running import report
from benchmarks.harness.subjects import subject
from benchmarks.harness.training import NO_LPIPS, Trial, score_all, train_all

_REFINE_POSES = ("--pipeline.model.camera-optimizer.mode", "SO3xR3")
_CORRECT_EXPOSURE = ("--pipeline.model.correct-exposure", True)
# The correction is on but learns nothing, so that ns-eval also gives the colour-corrected PSNR.
_FROZEN_EXPOSURE = (*_CORRECT_EXPOSURE, "--pipeline.model.exposure-lr", 0)


class _Case(NamedTuple):
    name: str
    data: Path
    flags: tuple[object, ...] = ()
    has_remedy: bool = False


@subject
def faults(perspective: Path, changing_exposure: Path, /, steps: int = 1500) -> None:
    """What wrong poses, changing exposure and missing seed points cost, with and without their remedies."""
    flags = "--max-num-iterations", steps, *NO_LPIPS
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        turned = _faulty_copy(perspective, folder / "turned", degrees=0.5)
        gained = _faulty_copy(perspective, folder / "gains", gain=0.4)
        unseeded = _faulty_copy(perspective, folder / "bare", seeds=False)
        cases = [
            _Case(perspective.name, perspective),
            _Case("poses turned by 0.5°", turned),
            _Case("poses turned by 0.5°", turned, _REFINE_POSES, has_remedy=True),
            _Case("gains from 0.6 to 1.4", gained),
            _Case("gains from 0.6 to 1.4", gained, _CORRECT_EXPOSURE, has_remedy=True),
            _Case("no seed points", unseeded),
            _Case(changing_exposure.name, changing_exposure, _FROZEN_EXPOSURE),
            _Case(changing_exposure.name, changing_exposure, _CORRECT_EXPOSURE, has_remedy=True),
        ]
        trials = [Trial(f"run{number}", case.data, (*flags, *case.flags)) for number, case in enumerate(cases)]
        all_scores = score_all(list(train_all(trials)))
    labels = ({"capture": case.name, "remedy": case.has_remedy} for case in cases)
    report("faults", [label | scores for label, scores in zip(labels, all_scores, strict=True)])


def _faulty_copy(data: Path, folder: Path, degrees: float = 0, gain: float = 0, seeds: bool = True) -> Path:
    """Copies a capture. Each training camera turns by `degrees`, and its photo gets a gain within 1 ± `gain`."""
    capture = open_capture(data)
    random = np.random.default_rng(0)
    folder.mkdir()
    fields: dict[str, Any] = {"frames": []}
    for split, dataset in (("train", capture.train_dataset), ("test", capture.eval_dataset)):
        split_gain = gain if split == "train" else 0
        split_degrees = degrees if split == "train" else 0
        gains = 1 + split_gain * random.permutation(np.linspace(-1, 1, len(dataset)))
        names = [f"{split}_{index:04}.png" for index in range(len(dataset))]
        fields[f"{split}_filenames"] = names
        for index, name in enumerate(names):
            pixels = (dataset.get_numpy_image(index) * gains[index]).round().clip(0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(folder / name, compress_level=1)
            axis = random.normal(size=3)
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * split_degrees, degrees=True)
            fields["frames"].append(_frame(name, dataset.cameras[index], turn))
    if seeds:
        metadata = capture.train_dataparser_outputs.metadata
        columns = [*metadata["points3D_xyz"].numpy().T, *metadata["points3D_rgb"].numpy().T]
        vertices = np.rec.fromarrays(columns, names="x,y,z,red,green,blue")
        PlyData([PlyElement.describe(vertices, "vertex")]).write(str(folder / "points.ply"))
        fields["ply_file_path"] = "points.ply"
    (folder / "transforms.json").write_text(json.dumps(fields))
    return folder


def _frame(name: str, camera: Cameras, turn: Rotation) -> dict[str, Any]:
    """Returns the entry in transforms.json for a camera that has been turned about its own position."""
    pose = np.vstack([camera.camera_to_worlds.numpy(), [0, 0, 0, 1]])
    pose[:3, :3] = pose[:3, :3] @ turn.as_matrix()
    distortion = dict(zip(("k1", "k2", "k3", "k4", "p1", "p2"), camera.distortion_params.tolist(), strict=True))
    return {
        "file_path": name,
        "transform_matrix": pose.tolist(),
        **distortion,
        "fl_x": camera.fx.item(),
        "fl_y": camera.fy.item(),
        "cx": camera.cx.item(),
        "cy": camera.cy.item(),
    }
