"""Checkpoints: nerfstudio's `step-N.ckpt` files, with tensors and plain values alone. See docs/formats.md."""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import torch
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError, refuse_newer
from nht_nerfstudio.formats.checksums import ZipWriter, check_zip
from nht_nerfstudio.formats.loading import load_tensors
from nht_nerfstudio.formats.records import (
    RecordError,
    entry,
    record_from_scene,
    record_from_settings,
    scene_from_record,
    settings,
    version_for,
)
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units

VERSION = 2
POSE_SETTINGS: dict[str, type] = {"mode": str, "trans_l2_penalty": float, "rot_l2_penalty": float}
DATA_SETTINGS: dict[str, tuple[type, ...]] = {
    "camera_res_scale_factor": (int, float),
    "feature_folder": (str,),
    "downscale_factor": (int, float),
    "max_image_size": (int,),
    "eval_interval": (int,),
    "capture_rules": (int,),
}
_NAME = re.compile(r"step-(\d{9})\.ckpt")


class Checkpoint(NamedTuple):
    step: int
    """The last step that was taken."""
    scene: Scene
    schedule: Schedule
    units: Units
    seed: int
    state: dict[str, Tensor]
    """The state of the optimisers and the densification strategy, from `Fit.state`."""
    camera_optimizer: dict[str, Any]
    """The values of POSE_SETTINGS in the config of nerfstudio's camera optimiser."""
    data: dict[str, Any]
    """The values of DATA_SETTINGS, as far as the run's datamanager and dataparser have any."""


def write_checkpoint(folder: Path, checkpoint: Checkpoint, only_latest: bool) -> Path:
    """Writes a checkpoint and returns its path. With `only_latest`, older ones go once the new one is whole."""
    training = {
        "recipe": record_from_settings(checkpoint.schedule.recipe),
        "steps": checkpoint.schedule.steps,
        "seed": checkpoint.seed,
        **checkpoint.units._asdict(),
        "camera_optimizer": checkpoint.camera_optimizer,
        "data": checkpoint.data,
        "state": checkpoint.state,
    }
    scene = checkpoint.scene
    contents = {"version": version_for(scene), "scene": record_from_scene(scene), "training": training}
    path = folder / _file_name(checkpoint.step)
    # nerfstudio takes every file in the folder for a checkpoint, so the unfinished one lies outside.
    for stale in folder.parent.glob(".step-*.ckpt.partial"):
        stale.unlink()
    with whole_file(path, staging=folder.parent) as file:
        _save({"step": checkpoint.step, "pipeline": contents}, file)
    if only_latest:
        for old in _checkpoints(folder):
            if old != path:
                old.unlink()
    return path


def find_checkpoint(folder: Path, step: int | None = None) -> Path:
    """Returns the path of that step's checkpoint, or by default of the latest one."""
    found = [path for path in _checkpoints(folder) if step is None or path.name == _file_name(step)]
    if not found:
        which = "no checkpoint" if step is None else f"no checkpoint of step {step}"
        raise InputError(f"{folder} holds {which}. It should be the nerfstudio_models folder of a run that has saved.")
    return found[-1]


def read_checkpoint(path: Path, device: torch.device) -> Checkpoint:
    """Reads the whole checkpoint, or raises InputError."""
    try:
        check_zip(path)
        stored = load_tensors(path)
        return parse_checkpoint(entry(stored, "pipeline", dict), entry(stored, "step", int), device)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a step-N.ckpt file.") from None
    except RecordError as error:
        reason = str(error)
    except pickle.UnpicklingError:
        reason = "it holds more than tensors and plain values"
    except (zipfile.BadZipFile, OSError, EOFError, RuntimeError, ValueError):
        reason = "it is cut off or damaged"
    raise InputError(f"{path} is not a whole NHT checkpoint: {reason}. Use another checkpoint, or train again.")


def parse_checkpoint(contents: object, step: int, device: torch.device) -> Checkpoint:
    """Checks and converts `contents`, which is what a checkpoint file holds under "pipeline"."""
    refuse_newer("it", entry(contents, "version", int), VERSION)
    scene = scene_from_record(entry(contents, "scene", dict), device)
    training = entry(contents, "training", dict)
    schedule = Schedule(settings(training, "recipe", Recipe), entry(training, "steps", int))
    units = Units(*(entry(training, name, float) for name in Units._fields))
    stored_state = entry(training, "state", dict)
    state = {name: entry(stored_state, name, Tensor) for name in stored_state}
    stored_poses = entry(training, "camera_optimizer", dict)
    camera_optimizer: dict[str, Any] = {name: entry(stored_poses, name, kind) for name, kind in POSE_SETTINGS.items()}
    data = entry(training, "data", dict)
    if not all(type(value) in DATA_SETTINGS.get(name, ()) for name, value in data.items()):
        raise RecordError("its 'data' has a setting that is unknown or of the wrong type")
    seed = entry(training, "seed", int)
    return Checkpoint(step, scene, schedule, units, seed, state, camera_optimizer, data)


def _file_name(step: int) -> str:
    return f"step-{step:09d}.ckpt"


def _checkpoints(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.ckpt") if _NAME.fullmatch(path.name))


def _save(contents: dict[str, Any], file: BinaryIO) -> None:
    writer = ZipWriter(file)
    try:
        torch.save(contents, cast(BinaryIO, writer))
    except RuntimeError as error:
        # torch reports a failed write by failing to close the archive.
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise
    writer.finish()
