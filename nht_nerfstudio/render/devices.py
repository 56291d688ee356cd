"""Which device the rasteriser can use."""

import os
import shutil
import subprocess
from functools import cache

import torch

from nht_nerfstudio.console import warn
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.native import cuda_build
from nht_nerfstudio.render.selfcheck import check_rasteriser

_REINSTALL = "install it again with `pip install --force-reinstall --no-deps --no-cache-dir`, as docs/cuda.md describes"
# CUDA's errors that a user can mend, by a part of their text.
_REMEDIES = {
    "no kernel image": (
        "Set NHT_CUDA_ARCHITECTURES to the card's compute capability, which for a V100 is 70 and needs CUDA 12. "
        f"Take a torch that knows this card, and {_REINSTALL}"
    ),
    "driver": "Update the driver, or take a torch and an nvcc of a CUDA version that `nvidia-smi` allows",
    "out of memory": "End the programs that `nvidia-smi` shows on it, or name another card in CUDA_VISIBLE_DEVICES",
}


def has_card() -> bool:
    """Tells whether the machine has an NVIDIA card, whether or not it can be used."""
    return torch.cuda.device_count() > 0 or _card_of_driver() is not None


def why_cuda_unavailable() -> str | None:
    """Returns why the rasteriser cannot run on CUDA here, or None if it can. This does not start CUDA."""
    if torch.cuda.device_count() == 0:
        return _why_torch_sees_no_card()
    if not cuda_build():
        return f"this build of nht-nerfstudio has no CUDA kernels. To use the card, put nvcc on PATH and {_REINSTALL}"
    return None


def _why_torch_sees_no_card() -> str:
    card = _card_of_driver()
    if card is None:
        return "torch sees no CUDA device"
    if torch.version.cuda is None:
        return f"torch {torch.__version__} was built without CUDA. To use the {card}, install a CUDA build of torch"
    return f"torch, which is built for CUDA {torch.version.cuda}, does not see the {card}. {_REMEDIES['driver']}"


@cache
def _card_of_driver() -> str | None:
    """Returns the name of the first card that the driver lists. One that the user has hidden does not count."""
    program = shutil.which("nvidia-smi")
    if program is None or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    try:
        listing = subprocess.check_output([program, "--query-gpu=name", "--format=csv,noheader"], text=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    return listing.strip().partition("\n")[0] or None


def why_card_unavailable(index: int = 0) -> str | None:
    """Returns why the rasteriser cannot run on this card, or None if it can.

    This starts the card, because one that torch sees may be too old, be full or lack its driver.
    """
    return why_cuda_unavailable() or _trial(index)


@cache
def _trial(index: int) -> str | None:
    try:
        check_rasteriser(torch.device("cuda", index))
    except (RuntimeError, AssertionError) as error:
        first_line, _, _ = str(error).partition("\n")
        remedies = [remedy for symptom, remedy in _REMEDIES.items() if symptom in first_line]
        remedy = remedies[0] if remedies else "`nht doctor` tells more"
        return f"card {index} runs no kernel: {first_line.rstrip('.')}. {remedy}"
    return None


def warn_of_idle_card(index: int = 0) -> str | None:
    """Warns if the machine has a card that cannot be used, with the reason and the remedy. Returns the warning."""
    reason = why_card_unavailable(index) if has_card() else None
    if reason is None:
        return None
    warning = f"This runs on the CPU, because {reason}."
    warn(warning)
    return warning


def likely_device() -> torch.device:
    """Returns the best device, as far as can be told without starting CUDA."""
    return torch.device("cpu" if why_cuda_unavailable() else "cuda")


def best_device() -> torch.device:
    """Returns the card if the rasteriser runs on it, and otherwise the CPU."""
    warn_of_idle_card()
    return torch.device("cpu" if why_card_unavailable() else "cuda")


def usable_device(wanted: str | torch.device) -> torch.device:
    """Returns the device, or raises InputError if the rasteriser cannot run on it."""
    device_type, _, _ = str(wanted).partition(":")
    if device_type not in ("cpu", "cuda"):
        raise InputError(f"The device cannot be {wanted}. Choose cpu or cuda.")
    device = torch.device(wanted)
    if device.type == "cpu":
        return device
    index = device.index or 0
    if reason := why_cuda_unavailable():
        raise InputError(f"The device cannot be {wanted}: {reason}. Choose cpu.")
    if index >= torch.cuda.device_count():
        raise InputError(f"The device cannot be {wanted}: torch sees {torch.cuda.device_count()}. Choose a lower one.")
    if reason := why_card_unavailable(index):
        raise InputError(f"The device cannot be {wanted}: {reason}. Choose cpu.")
    return device
