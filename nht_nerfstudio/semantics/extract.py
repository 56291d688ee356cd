"""`nht features`: a feature map for each photo of a capture."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from rich.filesize import decimal
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import progress, say
from nht_nerfstudio.data.capture import Photo
from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.images import fitted_size, read_photo
from nht_nerfstudio.data.layouts import read_capture
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics import map_names
from nht_nerfstudio.semantics.components import principal_axes, read_basis, write_basis
from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.encoders import Choice
from nht_nerfstudio.semantics.map_record import RECORD_FILE, MapRecord, read_record, write_record
from nht_nerfstudio.semantics.maps import read_header
from nht_nerfstudio.semantics.weights import digest

_SAMPLED_PHOTOS = 24
_MAX_KEPT_BYTES = 1 << 29


def extract_features(data: Path, choice: Choice, weights: Path | None, folder: Path | None) -> None:
    """Writes the maps that `folder` lacks. All that can be checked is checked before the network is loaded."""
    record = MapRecord(axes="HWC", encoder=choice.name, size=choice.size, components=choice.components)
    root = map_names.capture_folder(data)
    folder = folder.expanduser() if folder else root / map_names.OWN_FOLDER
    photos = _photos_by_file(data, root, folder)
    _check_writable(folder)
    earlier = _earlier_record(folder, record)

    encoder = choice.load(weights)
    record = replace(record, text_model=encoder.text_model, weights=digest(encoder))
    if earlier is not None and earlier.weights != record.weights:
        raise _mixing_error(folder, "other weights", "Give the same --weights to go on")

    missing = [file for file in photos if not _is_whole(file)]
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if missing:
        say(f"Encoding {len(missing)} of {len(photos)} photos with {choice.name} on the {device.type} device.")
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
        return self._encoder.finished(features, pixels.to(self._device), basis)

    def _encode(self, photo: Photo, pixels: Tensor) -> Tensor:
        features = self._encoder.encode(pixels.to(self._device), self._size)
        if not features.sum().isfinite():
            raise InputError(f"The encoder gives NaN for {photo.path}. Its weights are damaged: fetch them again.")
        return features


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
