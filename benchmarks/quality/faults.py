"""What the faults of a careless capture cost: exposure, poses, rolling shutter, an intruder and blur.

Each is put into the training photos of a copy of a capture. The held-out photos stay as they are.
"""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from nerfstudio.cameras.cameras import Cameras
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.harness.captures import open_capture
from benchmarks.harness.running import output_folder, report
from benchmarks.harness.subjects import subject
from benchmarks.quality.off_path import matched_scores, write_points
from nht_nerfstudio.demo.textures import photo

FAULTS = ("exposure", "poses", "shutter", "intruder", "blur")
_CASES = {"all": FAULTS, "none": (), **{fault: (fault,) for fault in FAULTS}}

_GAMMA = 2.2
# These are in stops: the amplitude of a slow swing, and the deviations of each photo and of each channel.
_SWING, _FLICKER, _TINT = 0.6, 0.2, 0.08
_SWINGS_PER_CAPTURE = 2
_DARKER_CORNERS = 0.3
# These are deviations about and along each axis. The shift is a share of the distance to the scene.
_TURN_DEGREES, _SHIFT = 0.3, 0.003
# These are the deviations of the last row's shift from the first, as shares of the width and the height.
_SHUTTER = 0.015, 0.012
_INTRUDER_SHARE = 0.1
_PHOTOS_PER_CROSSING = 7
_STREAKS = 0.0, 0.01, 0.015, 0.02  # These are shares of the width.
_STREAK_SAMPLES = 17


@subject
def faults(captures: tuple[Path, ...], /, cases: tuple[str, ...] = tuple(_CASES), effort: float = 1.0) -> None:
    """PSNR with colours matched on clean held-out photos, with each fault in the training photos, and with all."""
    folder = output_folder() / "faulty"
    copies = [faulty_copy(data, folder / f"{data.name}-{case}", _CASES[case]) for case in cases for data in captures]
    report("faults", list(matched_scores("faults", copies, "nht", effort, {})))


def faulty_copy(data: Path, folder: Path, wanted: Collection[str]) -> Path:
    """Copies a perspective capture with seed points. A fault is the same whichever others it comes with."""
    capture = open_capture(data)
    metadata = capture.train_dataparser_outputs.metadata
    points = metadata["points3D_xyz"].numpy()
    folder.mkdir(parents=True, exist_ok=True)
    write_points(folder / "points.ply", points, metadata["points3D_rgb"].numpy())
    fields: dict[str, Any] = {"frames": [], "ply_file_path": "points.ply"}
    for split, dataset in (("train", capture.train_dataset), ("test", capture.eval_dataset)):
        names = fields[f"{split}_filenames"] = [f"{path.stem}.png" for path in dataset.image_filenames]
        for index, name in enumerate(names):
            random = {
                fault: np.random.default_rng([FAULTS.index(fault), index]) for fault in wanted if split == "train"
            }
            pixels = _spoilt(dataset.get_numpy_image(index)[..., :3] / 255, index, len(names), random)
            Image.fromarray((255 * pixels).round().astype(np.uint8)).save(folder / name, compress_level=1)
            pose = np.vstack([dataset.cameras[index].camera_to_worlds.numpy(), [0, 0, 0, 1]])
            if "poses" in random:
                pose = _misplaced(pose, points, random["poses"])
            fields["frames"].append(_frame(name, dataset.cameras[index], pose))
    fields["frames"].sort(key=lambda frame: frame["file_path"])
    (folder / "transforms.json").write_text(json.dumps(fields))
    return folder


def _spoilt(pixels: np.ndarray, index: int, count: int, random: dict[str, np.random.Generator]) -> np.ndarray:
    """Puts faults into colours [H, W, 3], in the order in which the light meets them."""
    if "intruder" in random and index % 4:
        pixels = _with_intruder(pixels, index, random["intruder"])
    if "blur" in random:
        pixels = _blurred(pixels, random["blur"])
    if "shutter" in random:
        height, width, _ = pixels.shape
        shift = random["shutter"].normal(size=2) * _SHUTTER * (width, height)
        times = np.linspace(-0.5, 0.5, height)[:, None]
        pixels = _shifted(pixels, shift[0] * times, shift[1] * times)
    if "exposure" in random:
        pixels = _exposed(pixels, index / count, random["exposure"])
    return pixels


def _exposed(pixels: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
    swing = _SWING * np.sin(2 * np.pi * _SWINGS_PER_CAPTURE * time)
    stops = swing + _FLICKER * random.normal() + _TINT * random.normal(size=3)
    height, width, _ = pixels.shape
    rows, columns = np.ogrid[:height, :width]
    radii_squared = ((2 * rows - height) ** 2 + (2 * columns - width) ** 2) / (height**2 + width**2)
    light = pixels**_GAMMA * 2**stops * (1 - _DARKER_CORNERS * radii_squared[..., None])
    return light.clip(0, 1) ** (1 / _GAMMA)


def _with_intruder(pixels: np.ndarray, index: int, random: np.random.Generator) -> np.ndarray:
    """An oval cut from a photo of a cat crosses the picture from left to right, again and again."""
    height, width, _ = pixels.shape
    half_width, half_height = np.sqrt(_INTRUDER_SHARE / np.pi) * np.array([width, height])
    x = half_width + (width - 2 * half_width) * (index / _PHOTOS_PER_CROSSING % 1)
    y = height * random.uniform(0.35, 0.75)
    rows, columns = np.ogrid[:height, :width]
    is_inside = ((columns - x) / half_width) ** 2 + ((rows - y) / half_height) ** 2 < 1
    cat = np.asarray(photo("chelsea.png", (int(2 * half_width) + 2, int(2 * half_height) + 2))) / 255
    on_cat = (rows - int(y - half_height)) % cat.shape[0], (columns - int(x - half_width)) % cat.shape[1]
    return np.where(is_inside[..., None], cat[on_cat], pixels)


def _blurred(pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    length = random.choice(_STREAKS) * pixels.shape[1]
    angle = random.uniform(0, np.pi)
    reach = int(length / 2) + 1
    along = length * ((np.arange(_STREAK_SAMPLES) + 0.5) / _STREAK_SAMPLES - 0.5)
    taps = np.arange(-reach, reach + 1)[:, None]
    down, across = ((1 - np.abs(taps - along * part)).clip(min=0) for part in (np.sin(angle), np.cos(angle)))
    return ndimage.convolve(pixels, (down @ across.T / _STREAK_SAMPLES)[..., None], mode="nearest")


def _shifted(pixels: np.ndarray, right: np.ndarray, down: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(pixels.shape[:2])
    sources = [rows - down, columns - right]
    planes = [ndimage.map_coordinates(plane, sources, mode="nearest") for plane in pixels.transpose(2, 0, 1)]
    return np.stack(planes, axis=2).clip(0, 1)


def _misplaced(pose: np.ndarray, points: np.ndarray, random: np.random.Generator) -> np.ndarray:
    moved = pose.copy()
    moved[:3, :3] = pose[:3, :3] @ Rotation.from_rotvec(_TURN_DEGREES * random.normal(size=3), degrees=True).as_matrix()
    moved[:3, 3] += _SHIFT * np.median(np.linalg.norm(points - pose[:3, 3], axis=1)) * random.normal(size=3)
    return moved


def _frame(name: str, camera: Cameras, pose: np.ndarray) -> dict[str, Any]:
    """Returns the camera's entry in transforms.json."""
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
