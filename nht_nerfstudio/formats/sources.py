"""Opening a scene, from whichever kind of file holds it."""

import os
from pathlib import Path

import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.authors import read_authors_checkpoint, read_authors_ply
from nht_nerfstudio.formats.checkpoint import read_checkpoint
from nht_nerfstudio.formats.portable import read_nht
from nht_nerfstudio.formats.run import checkpoint_of_run
from nht_nerfstudio.render.devices import best_device, usable_device
from nht_nerfstudio.scene.scene import Scene

_READERS = {".nht": read_nht, ".pt": read_authors_checkpoint, ".ply": read_authors_ply}
_REMEDY = "Give a run's config.yml, a .nht file, or the authors' .pt or .ply."


def load(path: str | os.PathLike[str], *, device: str | torch.device | None = None) -> Scene:
    """Opens a trained scene. It needs neither the photos nor the folder that it was trained in.

    Args:
        path: A .nht file; a run's config.yml, the folder that holds it, or one of its checkpoints; or the .pt
            checkpoint or .ply file of the authors' gsplat fork.
        device: Where to draw it. By default CUDA where that works, otherwise the CPU.
    """
    source, where = Path(path).expanduser(), best_device() if device is None else usable_device(device)
    if not source.exists():
        raise InputError(f"{source} does not exist. {_REMEDY}")
    if source.is_dir():
        source /= "config.yml"
    suffix = source.suffix.lower()
    if suffix in _READERS:
        return _READERS[suffix](source, where)
    if suffix not in (".ckpt", ".yml", ".yaml"):
        raise InputError(f"{source} is not a kind of file that holds a scene. {_REMEDY}")
    return read_checkpoint(source if suffix == ".ckpt" else checkpoint_of_run(source), where).scene
