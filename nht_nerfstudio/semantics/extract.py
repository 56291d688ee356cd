"""`nht features`: a feature map for each photo of a capture."""

import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from rich.filesize import decimal
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import progress, say
from nht_nerfstudio.data.capture import Photo
from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.images import fitted_size, read_photo
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics import map_names
from nht_nerfstudio.semantics.components import principal_axes, read_basis, write_basis
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.lseg import load_lseg
from nht_nerfstudio.semantics.map_record import RECORD_FILE, MapRecord, read_record, write_record
from nht_nerfstudio.semantics.maps import read_header
from nht_nerfstudio.semantics.upsampling import upsampled
from nht_nerfstudio.semantics.weights import digest

_MIN_SIZE = 32
_MAX_SIZE = 2048
_TEXT_ENCODER_SIZE = 480  # LSeg was trained on crops of this side.
_DINO_SIZE = 560
_DINO_COMPONENTS = 64  # The default decoder has this many units, so its head could not learn more.
_SAMPLED_PHOTOS = 24
_MAX_KEPT_BYTES = 1 << 29


def extract_features(
    data: Path, encoder_name: str, weights: Path | None, size: int | None, folder: Path | None, components: int | None
) -> None:
    """Writes the maps that `folder` lacks. All that can be checked is checked before the network is loaded."""
    record = _wanted_record(encoder_name, size, components)
    root = map_names.capture_folder(data)
    folder = folder.expanduser() if folder else root / map_names.OWN_FOLDER
    photos = _photos_by_file(data, root, folder)
    _check_writable(folder)
    earlier = _earlier_record(folder, record)

    encoder = _load_encoder(encoder_name, weights)
    record = replace(record, text_model=encoder.text_model, weights=digest(encoder))
    if earlier is not None and earlier.weights != record.weights:
        raise _mixing_error(folder, "other weights", "Give the same --weights to go on")

    missing = [file for file in photos if not _is_whole(file)]
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if missing:
        say(f"Encoding {len(missing)} of {len(photos)} photos with {encoder_name} on the {device.type} device.")
    try:
        maker = _MapMaker(encoder.to(device), record.size, device)
        if earlier is None:
            _begin_folder(folder, record, maker, list(photos.values()))
        basis = read_basis(folder, record.components).to(device) if record.components else None
        for file in progress(missing, len(missing), "Encoding photos"):
            feature_map = maker.map_of(photos[file], basis)
            with whole_file(file) as output:
                np.save(output, feature_map.half().contiguous().cpu().numpy())
    except torch.cuda.OutOfMemoryError:
        raise InputError(
            f"The GPU has too little free memory for --size {record.size}. "
            "Lower it, or set CUDA_VISIBLE_DEVICES= for the CPU."
        ) from None
    total_bytes = sum(file.stat().st_size for file in photos)
    say(f"{folder} holds the maps of {len(photos)} photos, {decimal(total_bytes)}.")


class _MapMaker:
    """Runs the encoder. The features that the principal components are found from are kept for their maps."""

    def __init__(self, encoder: Encoder, size: int, device: torch.device) -> None:
        self._encoder = encoder
        self._size = size
        self._device = device
        self._kept: dict[Path, Tensor] = {}

    def sample(self, photos: list[Photo]) -> Iterator[Tensor]:
        """Yields the features of some photos from all over the capture."""
        chosen = photos[:: math.ceil(len(photos) / _SAMPLED_PHOTOS)]
        for photo in progress(chosen, len(chosen), "Finding the principal components"):
            features = self._encode(photo, _pixels(photo, self._size))
            if (len(self._kept) + 1) * features.nbytes <= _MAX_KEPT_BYTES:
                self._kept[photo.path] = features
            yield features

    def map_of(self, photo: Photo, basis: Tensor | None) -> Tensor:
        """Returns the map [h, w, C] to store. Each pixel has unit length."""
        pixels = _pixels(photo, self._size)
        features = self._kept.pop(photo.path) if photo.path in self._kept else self._encode(photo, pixels)
        if basis is not None:
            features = features @ basis.T
        if self._encoder.upsampling > 1:
            features = upsampled(features, pixels.to(self._device), self._encoder.upsampling)
        return functional.normalize(features, dim=2)

    def _encode(self, photo: Photo, pixels: Tensor) -> Tensor:
        features = self._encoder.encode(pixels.to(self._device), self._size)
        if not features.sum().isfinite():
            raise InputError(f"The encoder gives NaN for {photo.path}. Its weights are damaged: fetch them again.")
        return features


def _wanted_record(encoder_name: str, size: int | None, components: int | None) -> MapRecord:
    """Checks the options, and fills in the encoder's defaults."""
    is_dino = _is_dino(encoder_name)
    if size is None:
        size = _DINO_SIZE if is_dino else _TEXT_ENCODER_SIZE
    if components is None:
        components = _DINO_COMPONENTS if is_dino else 0
    if not _MIN_SIZE <= size <= _MAX_SIZE:
        raise InputError(f"--size cannot be {size}. Give a length from {_MIN_SIZE} to {_MAX_SIZE} pixels.")
    if components < 0:
        raise InputError(f"--components cannot be {components}. Give a count, or 0 to keep the features whole.")
    if not is_dino and encoder_name != "lseg" and "/" not in encoder_name:
        raise InputError(
            f"--encoder cannot be {encoder_name!r}. Give a DINOv2 model such as facebook/dinov2-small or its folder, "
            "lseg, or an open_clip model as ARCHITECTURE/TAG."
        )
    return MapRecord(axes="HWC", encoder=encoder_name, size=size, components=components)


def _is_dino(name: str) -> bool:
    """A name on the hub has the form of an open_clip model's, so it has to say that it is DINO."""
    is_on_hub = "/" in name and "dino" in name.lower()
    is_folder = name not in ("", "lseg") and os.path.isdir(os.path.expanduser(name))  # noqa: PTH111, PTH112
    return is_on_hub or is_folder


def _begin_folder(folder: Path, record: MapRecord, maker: _MapMaker, photos: list[Photo]) -> None:
    """Writes what all the maps of a folder share."""
    if record.components:
        basis = principal_axes(maker.sample(photos), record.components)
        if len(basis) < record.components:
            raise InputError(
                f"--components cannot be {record.components}. The encoder has only {len(basis)} channels: "
                "give fewer, or 0 to keep them whole."
            )
        write_basis(folder, basis)
    write_record(folder, record)


def _photos_by_file(data: Path, root: Path, folder: Path) -> dict[Path, Photo]:
    """Returns each photo under the path of its map, with its camera at the size of the photo's file."""
    photos: dict[Path, Photo] = {}
    for photo in read_capture(data).photos:
        file = folder / map_names.own_name(photo.path, root)
        if file in photos and map_names.absolute(photos[file].path) != map_names.absolute(photo.path):
            raise InputError(f"{photos[file].path} and {photo.path} would share the map {file}. Rename one of them.")
        size = fitted_size(photo.path, photo.intrinsics.width, photo.intrinsics.height)
        photos[file] = replace(photo, intrinsics=photo.intrinsics.resized(*size))
    return photos


def _check_writable(folder: Path) -> None:
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Give another --output-dir.") from None


def _earlier_record(folder: Path, wanted: MapRecord) -> MapRecord | None:
    """Returns the record of any maps that are there already. Raises if they were made in another way."""
    with reading(folder):
        if not map_names.map_files(folder):
            return None
        earlier = read_record(folder)
    if earlier is None or not earlier.encoder:
        raise InputError(
            f"{folder} holds .npy or .pt files, but no {RECORD_FILE} from `nht features`. Give another --output-dir."
        )
    if (earlier.encoder, earlier.size, earlier.components) != (wanted.encoder, wanted.size, wanted.components):
        options = f"--encoder {earlier.encoder} --size {earlier.size} --components {earlier.components}"
        raise _mixing_error(folder, options, "Give the same to go on")
    return earlier


def _mixing_error(folder: Path, made_with: str, remedy: str) -> InputError:
    return InputError(
        f"The maps in {folder} were made with {made_with}, and cannot be mixed with others. "
        f"{remedy}, or remove them, or give another --output-dir."
    )


def _load_encoder(name: str, weights: Path | None) -> Encoder:
    if name == "lseg":
        return load_lseg(weights)
    if _is_dino(name):
        if weights is not None:
            raise InputError("--weights is not for DINOv2. Give the model's folder as --encoder.")
        return load_dino(name)
    from nht_nerfstudio.semantics.clip import load_clip  # open_clip takes seconds to import.

    return load_clip(name, weights)


def _is_whole(file: Path) -> bool:
    try:
        read_header(file)
    except InputError:
        return False
    return True


def _pixels(photo: Photo, size: int) -> Tensor:
    """Returns the photo over white, as [H, W, 3] in [0, 1], with no side longer than `size`."""
    intrinsics = photo.intrinsics
    scale = min(1, size / max(intrinsics.width, intrinsics.height))
    width = max(1, round(intrinsics.width * scale))
    height = max(1, round(intrinsics.height * scale))
    pixels = torch.from_numpy(read_photo(photo.path, width, height)) / 255
    if pixels.shape[2] == 3:
        return pixels
    rgb = pixels[..., :3]
    alpha = pixels[..., 3:]
    return 1 + (rgb - 1) * alpha
