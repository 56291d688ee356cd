"""Which device the rasteriser can use."""

import torch

from nht_nerfstudio.errors import InputError


def cuda_obstacle() -> str | None:
    """Why the rasteriser cannot run on CUDA here, or None if it can. This does not start CUDA."""
    if torch.cuda.device_count() == 0:
        return "torch sees no CUDA device"
    return "this build of nht-nerfstudio has no CUDA kernels"


def best_device() -> torch.device:
    return torch.device("cpu" if cuda_obstacle() else "cuda")


def usable_device(wanted: str | torch.device) -> torch.device:
    """The device, or InputError if the rasteriser cannot run on it."""
    if str(wanted).split(":")[0] not in ("cpu", "cuda"):
        raise InputError(f"The device cannot be {wanted}. Choose cpu or cuda.")
    device = torch.device(wanted)
    if device.type == "cuda" and (obstacle := cuda_obstacle()):
        raise InputError(f"The device cannot be {wanted}: {obstacle}. Choose cpu.")
    return device
