"""Checkpoints: nerfstudio's `step-N.ckpt` files, with tensors and plain values alone. See docs/formats.md."""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import torch
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError, is_card_full, refuse_newer
from nht_nerfstudio.formats.checksums import ZipWriter, check_zip
from nht_nerfstudio.formats.entries import RecordError, entry
from nht_nerfstudio.formats.loading import load_tensors
from nht_nerfstudio.formats.records import record_from_scene, record_from_settings, scene_from_record, settings
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.training.recipe import Recipe
from nht_nerfstudio.training.schedule import Schedule
from nht_nerfstudio.training.units import Units

VERSION = 3
POSE_SETTINGS = {"mode": "refine_poses", "trans_l2_penalty": "pose_shift_weight", "rot_l2_penalty": "pose_turn_weight"}
"""The settings of nerfstudio's camera optimiser, and their names in the recipe."""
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
    data: dict[str, Any]
    """Those of DATA_SETTINGS that have a value."""


def write_checkpoint(folder: Path, checkpoint: Checkpoint, only_latest: bool) -> Path:
    """Writes a checkpoint and returns its path. With `only_latest`, older ones go once the new one is whole."""
    training = {
        "recipe": record_from_settings(checkpoint.schedule.recipe),
        "steps": checkpoint.schedule.steps,
        "seed": checkpoint.seed,
        **checkpoint.units._asdict(),
        "data": checkpoint.data,
        "state": checkpoint.state,
    }
    contents = {"version": VERSION, "scene": record_from_scene(checkpoint.scene), "training": training}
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
    except (zipfile.BadZipFile, OSError, EOFError, RuntimeError, ValueError) as error:
        if is_card_full(error):
            raise
        reason = "it is cut off or damaged"
    raise InputError(f"{path} is not a whole NHT checkpoint: {reason}. Use another checkpoint, or train again.")


def parse_checkpoint(contents: object, step: int, device: torch.device) -> Checkpoint:
    """Checks and converts `contents`, which is what a checkpoint file holds under "pipeline"."""
    version = entry(contents, "version", int)
    refuse_newer("it", version, VERSION)
    scene = scene_from_record(entry(contents, "scene", dict), device)
    training = entry(contents, "training", dict)
    if version < 3:
        training = _with_poses_in_recipe(training)
    schedule = Schedule(settings(training, "recipe", Recipe), entry(training, "steps", int))
    units = Units(*(entry(training, name, float) for name in Units._fields))
    stored_state = entry(training, "state", dict)
    state = {name: entry(stored_state, name, Tensor) for name in stored_state}
    data = entry(training, "data", dict)
    if not all(type(value) in DATA_SETTINGS.get(name, ()) for name, value in data.items()):
        raise RecordError("its 'data' has a setting that is unknown or of the wrong type")
    seed = entry(training, "seed", int)
    return Checkpoint(step, scene, schedule, units, seed, state, data)


def _with_poses_in_recipe(training: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 keep the settings of pose refinement beside the recipe."""
    stored = entry(training, "camera_optimizer", dict)
    moved = {name: entry(stored, key, object) for key, name in POSE_SETTINGS.items()}
    return training | {"recipe": entry(training, "recipe", dict) | moved}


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
