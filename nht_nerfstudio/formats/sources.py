"""Opening a scene, from whichever kind of file holds it."""

import os
from pathlib import Path

import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.render.devices import best_device, usable_device
from nht_nerfstudio.scene.scene import Scene


def load(path: str | os.PathLike[str], *, device: str | torch.device | None = None) -> Scene:
    """Opens a trained scene. It needs neither the photos nor the folder that it was trained in.

    Args:
        path: A run's config.yml, the folder that holds it, or one of its checkpoints.
        device: Where to draw it. By default CUDA where that works, otherwise the CPU.
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise InputError(f"{source} does not exist. Give the config.yml of a run.")
    if source.is_dir():
        source /= "config.yml"
    if source.suffix.lower() != ".ckpt":
        source = checkpoint_of_run(source)
    return read_checkpoint(source, best_device() if device is None else usable_device(device)).scene
