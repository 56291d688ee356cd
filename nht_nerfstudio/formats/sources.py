"""Opening a scene, from whichever kind of file holds it."""

import os
from collections.abc import Callable
from pathlib import Path

import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.authors import read_authors_checkpoint, read_authors_ply
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.portable import read_nht
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.render.devices import best_device, usable_device
from nht_nerfstudio.scene.scene import Scene

_REMEDY = "Give a run's config.yml, a .nht file, or the authors' .pt or .ply."


def _read_checkpoint_scene(path: Path, device: torch.device) -> Scene:
    return read_checkpoint(path, device).scene


def _read_run_scene(config: Path, device: torch.device) -> Scene:
    return _read_checkpoint_scene(checkpoint_of_run(config), device)


_READER_FROM_SUFFIX: dict[str, Callable[[Path, torch.device], Scene]] = {
    ".nht": read_nht,
    ".ckpt": _read_checkpoint_scene,
    ".yml": _read_run_scene,
    ".yaml": _read_run_scene,
    ".pt": read_authors_checkpoint,
    ".ply": read_authors_ply,
}


def holds_a_scene(path: Path) -> bool:
    """Tells a source of `load` from a capture, by its name alone."""
    return (path / "config.yml").is_file() or (path.suffix.lower() in _READER_FROM_SUFFIX and not path.is_dir())


def load(path: str | os.PathLike[str], *, device: str | torch.device | None = None) -> Scene:
    """Opens a trained scene. It needs neither the photos nor the folder that it was trained in.

    Args:
        path: A .nht file; a run's config.yml, the folder that holds it, or one of its checkpoints; or the .pt
            checkpoint or .ply file of the authors' gsplat fork.
        device: The device to draw the scene on. By default it is CUDA where that works, otherwise the CPU.
    """
    source = Path(path).expanduser()
    device = best_device() if device is None else usable_device(device)
    if not source.exists():
        raise InputError(f"{source} does not exist. {_REMEDY}")
    if source.is_dir():
        source /= "config.yml"
    reader = _READER_FROM_SUFFIX.get(source.suffix.lower())
    if reader is None:
        raise InputError(f"{source} is not a kind of file that holds a scene. {_REMEDY}")
    return reader(source, device)
