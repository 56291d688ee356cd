"""LPIPS (https://arxiv.org/abs/1801.03924) for evaluation.

It needs VGG's weights, and evaluation goes on without it when they cannot be had.
"""

import hashlib
import pickle
import shutil
import uuid
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.request import urlopen

import torch
from torch import Tensor, nn

from nht_nerfstudio.console import say, warn
from nht_nerfstudio.formats.loading import load_tensors

VGG_URL = "https://download.pytorch.org/models/vgg16-397923af.pth"
VGG_FILE = "vgg16-397923af.pth"
FEATURES_FILE = "vgg16-features.pth"
"""This file has only the convolutions. Under VGG_FILE's name, it would break other programs that share the cache."""

_SHA256 = "397923af8e79cdbb6a7127f12361acd7a2f83e06b05044ddf496e83de57a5bf0"
_TIMEOUT_SECONDS = 10  # A connection is given up after a silence of this length.
_CHUNK_BYTES = 1 << 20
_MIN_SIDE = 16  # VGG halves the image four times before the last layer that LPIPS reads.
_UNREADABLE_ERRORS = OSError, EOFError, pickle.UnpicklingError, RuntimeError, ValueError
_OTHER_CONTENTS_ERRORS = LookupError, TypeError, AttributeError


class Lpips:
    """LPIPS with VGG on inputs in [-1, 1], as in the paper. It is no nn.Module, so it stays out of checkpoints."""

    def __init__(self) -> None:
        self._network: nn.Module | None = None
        self._tried_loading = False

    @torch.inference_mode()
    def __call__(self, image: Tensor, target: Tensor) -> float | None:
        """Returns the distance between images [3, H, W] in [0, 1], or None without weights or with a side under 16."""
        if image.ndim != 3 or len(image) != 3 or image.shape != target.shape:
            raise ValueError(f"image and target must both be [3, H, W], not {[*image.shape]} and {[*target.shape]}")
        if min(image.shape[1:]) < _MIN_SIDE:
            return None
        if not self._tried_loading:
            self._network = _network_or_warning()
            self._tried_loading = True
        if self._network is None:
            return None
        pair = (2 * tensor[None].to(image.device, torch.float32).clamp(0, 1) - 1 for tensor in (image, target))
        return float(self._network.to(image.device)(*pair))


def cache_folder() -> Path:
    """Returns where torch hub keeps weights. TORCH_HOME moves it."""
    return Path(torch.hub.get_dir()) / "checkpoints"


def _network_or_warning() -> nn.Module | None:
    """Goes on without weights that cannot be had. A fault in building the network is a bug, and is raised."""
    whole = cache_folder() / VGG_FILE
    features = cache_folder() / FEATURES_FILE
    file = features if features.exists() else whole
    if not file.exists():
        try:
            _download(file)
        except (OSError, HTTPException) as error:
            _warn_of_absence("VGG's weights could not be downloaded", error)
            return None
    network = _empty_network()
    try:
        _load_convolutions(network.get_submodule("net"), file)
    except (*_UNREADABLE_ERRORS, *_OTHER_CONTENTS_ERRORS) as error:
        _warn_of_absence(f"{file} could not be loaded and should be removed", error)
        return None
    return network


def _warn_of_absence(cause: str, error: Exception) -> None:
    reason = error if isinstance(error, OSError) else type(error).__name__
    warn(
        f"LPIPS is left out: {cause} ({reason}). "
        f"To get it, save {VGG_URL} in {cache_folder()}, a folder that TORCH_HOME moves."
    )


def _empty_network() -> nn.Module:
    """Builds torchmetrics' network with its linear layers, and with no weights yet in VGG's convolutions.

    Its public class would unpickle those without restriction and fill VGG's unused 500 MB classifier with draws from
    the global generator. On the meta device, nothing is allocated or drawn.
    """
    from torchmetrics.functional.image.lpips import _LPIPS

    with torch.device("meta"):
        network = _LPIPS(net="vgg", pretrained=False, pnet_rand=True)
    with (files("torchmetrics") / "functional" / "image" / "lpips_models" / "vgg.pth").open("rb") as file:
        network.load_state_dict(torch.load(file, map_location="cpu", weights_only=True), strict=False, assign=True)
    return network


def _load_convolutions(slices: nn.Module, file: Path) -> None:
    vgg = _weights_in(file)
    # torchmetrics' "slice2.5.weight" is torchvision's "features.5.weight".
    convolutions = {key: vgg[f"features.{key.partition('.')[2]}"].float() for key in slices.state_dict()}
    slices.load_state_dict(convolutions, assign=True)


def _weights_in(file: Path) -> Any:
    """The published file is in an old format, which only torch reads. Its checksum makes that safe on any torch."""
    if _is_published(file):
        return torch.load(file, map_location="cpu", weights_only=True)
    return load_tensors(file)


def _is_published(file: Path) -> bool:
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest() == _SHA256


def _download(file: Path) -> None:
    """torch hub's own downloader has no time limit, short of one for all the sockets of the process."""
    with urlopen(VGG_URL, timeout=_TIMEOUT_SECONDS) as response:
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_name(f"{file.name}.{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as output:
                say(f"Downloading VGG's weights for LPIPS (528 MB) to {file}.")
                shutil.copyfileobj(response, output, _CHUNK_BYTES)
            if not _is_published(partial):
                raise OSError("the download does not match its checksum")
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
