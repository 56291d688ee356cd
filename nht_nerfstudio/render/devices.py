"""Which device the rasteriser can use."""

import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.native import cuda_build


def cuda_obstacle() -> str | None:
    """Why the rasteriser cannot run on CUDA here, or None if it can. This does not start CUDA."""
    if torch.cuda.device_count() == 0:
        return "torch sees no CUDA device"
    if not cuda_build():
        return (
            "this build of nht-nerfstudio has no CUDA kernels; to use the card, put nvcc on PATH and install it again"
            " with `pip install --force-reinstall --no-deps --no-cache-dir`, as docs/cuda.md describes"
        )
    return None


def best_device() -> torch.device:
    return torch.device("cpu" if cuda_obstacle() else "cuda")


def usable_device(wanted: str | torch.device) -> torch.device:
    """The device, or InputError if the rasteriser cannot run on it."""
    if str(wanted).split(":")[0] not in ("cpu", "cuda"):
        raise InputError(f"The device cannot be {wanted}. Choose cpu or cuda.")
    device = torch.device(wanted)
    if device.type == "cuda" and (obstacle := cuda_obstacle()):
        raise InputError(f"The device cannot be {wanted}: {obstacle}. Choose cpu.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"The device cannot be {wanted}: torch sees {torch.cuda.device_count()}. Choose a lower one.")
    return device
