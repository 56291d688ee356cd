"""The feature maps of a capture: checked up front from their headers, then read a few rows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.images import fitted_size
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.formats.tensor_files import FileFault, StoredTensor, npy_contents, torch_contents
from nht_nerfstudio.semantics import map_names
from nht_nerfstudio.semantics.components import read_basis
from nht_nerfstudio.semantics.map_record import LSEG_CHANNELS, LSEG_TEXT_MODEL, RECORD_FILE, MapRecord, read_record

_FEATURE_3DGS_SIZE = 360, 480  # Feature 3DGS makes maps of this height and width, whatever the photo's shape.
_SHAPE_STEPS = 32  # A map has its photo's shape if they agree to one part in about this many.
_REMEDY = "Make it again, or remove it to train that photo on colour alone."
# For each order of axes on disk, these are the axes that hold the height, the width and the channels.
_HWC_AXES = {"CHW": (1, 2, 0), "HWC": (0, 1, 2)}


@dataclass(frozen=True)
class FeatureMap:
    """One photo's map. It covers the whole photo, at a size of its own."""

    stored: StoredTensor
    """Its shape is [H, W, C], whatever the order on disk."""

    @property
    def height(self) -> int:
        return self.stored.shape[0]

    @property
    def width(self) -> int:
        return self.stored.shape[1]

    @property
    def channels(self) -> int:
        return self.stored.shape[2]

    def rows(self, indices: Tensor) -> Tensor:
        """Returns float32 [len(indices), width, C] on the device of `indices`, which may repeat and be in any order."""
        wanted = indices.tolist()
        if not all(0 <= row < self.height for row in wanted):
            raise IndexError(f"indices must be from 0 to {self.height - 1}, not {min(wanted)} to {max(wanted)}")
        rows = torch.empty(len(wanted), self.width, self.channels, dtype=torch.float32, device=indices.device)
        for at, count in _runs(wanted):
            rows[at : at + count] = self._read(wanted[at], count, indices.device)
        if not rows.sum().isfinite():
            raise InputError(f"{self.stored.path} has NaN, infinite or absurd values. {_REMEDY}")
        return rows

    def _read(self, first: int, count: int, device: torch.device) -> Tensor:
        """Reads consecutive rows. They are one span of the file, or one in each plane, as in a [C, H, W] map."""
        shape = [count, self.width, self.channels]
        strides = list(self.stored.strides)
        row_stride = strides[0]
        outer_axes = [axis for axis in (1, 2) if strides[axis] > row_stride and shape[axis] > 1]
        plane_axis = outer_axes[0] if len(outer_axes) == 1 else None
        span_length = 1 + sum((shape[axis] - 1) * strides[axis] for axis in range(3) if axis != plane_axis)
        if plane_axis is None:
            span_starts = [first * row_stride]
        else:
            span_starts = [first * row_stride + plane * strides[plane_axis] for plane in range(shape[plane_axis])]
            strides[plane_axis] = span_length
        return self.stored.read_spans(span_starts, span_length).to(device).as_strided(shape, strides)


@dataclass(frozen=True)
class FeatureMaps:
    by_photo: Mapping[Path, FeatureMap]
    folders: tuple[Path, ...]
    """The maps were found in these folders."""
    channels: int
    """The encoder's features have this many channels. Reduced maps have fewer."""
    text_model: str
    """The text encoder whose space the maps are in, as ARCHITECTURE/TAG, or "" if there is none."""
    basis: Tensor | None = None
    """[components, channels] for reduced maps: a pixel of a map, times this, is the encoder's feature."""

    def __len__(self) -> int:
        return len(self.by_photo)

    def get(self, photo: Path) -> FeatureMap | None:
        return self.by_photo.get(map_names.absolute(photo))


def find_maps(photos: Sequence[Path], data: Path, folder: Path | None = None) -> FeatureMaps:
    """Opens the maps in `folder`, or else in the first usual place under `data` that has any for these photos.

    Give the photos of all splits at once: a map that two photos could own is then noticed.
    """
    known = list(dict.fromkeys(map(map_names.absolute, photos)))
    root = map_names.capture_folder(data)
    with reading(folder or root):
        if folder is not None and not folder.expanduser().is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that holds the feature maps.")
        places = [{map_names.absolute(folder): known}] if folder else list(map_names.usual_places(known, root))
        for place in places:
            matches = {where: map_names.match_maps(served, where) for where, served in place.items()}
            if any(matches.values()):
                return _open_maps({where: files for where, files in matches.items() if files})
        strays = [file for place in places for where in place for file in map_names.map_files(where)]
    if strays and known:
        raise InputError(
            f"No feature map is named after a photo: there is {strays[0]}, for one, and the first photo is {known[0]}. "
            f"Name its map {known[0].stem}.npy or {known[0].stem}{map_names.CHANNELS_FIRST_MARK}.pt."
        )
    command = f"nht features {data}"
    if folder:
        command += f" --output-dir {folder}"
    raise InputError(f"{folder or root} has no feature maps. Make them with `{command}`.")


def read_header(file: Path) -> StoredTensor:
    """Returns where a map lies in its file, with its three axes in the file's order."""
    try:
        stored = npy_contents(file) if file.suffix == ".npy" else torch_contents(file)
        if not isinstance(stored, StoredTensor):
            raise FileFault("it holds something other than one bare tensor")
        if not stored.dtype.is_floating_point:
            raise FileFault(f"its values are {stored.dtype}, not floating-point")
        is_one_map = len(stored.shape) >= 3 and all(size == 1 for size in stored.shape[:-3])
        if not is_one_map or 0 in stored.shape:
            raise FileFault(f"its shape is {list(stored.shape)}, not [C, H, W] or [H, W, C]")
    except FileFault as fault:
        raise InputError(f"{file} is not a usable feature map: {fault}. {_REMEDY}") from None
    return replace(stored, shape=stored.shape[-3:], strides=stored.strides[-3:])


def _open_maps(matches: dict[Path, dict[Path, Path]]) -> FeatureMaps:
    maps: dict[Path, FeatureMap] = {}
    text_models = set()
    basis = None
    for folder, files in matches.items():
        record = read_record(folder) or MapRecord()
        opened = _open_folder(folder, files, record)
        maps |= opened
        channels = next(reversed(opened.values())).channels
        if record.components:
            basis = _basis_of(folder, record, channels, is_only_folder=len(matches) == 1)
            channels = basis.shape[1]
        text_models.add(record.text_model or _implied_text_model(folder, channels))

    first = next(iter(maps.values()))
    for other in maps.values():
        if other.channels != first.channels:
            raise InputError(
                f"{other.stored.path} has {other.channels} channels, but {first.stored.path} has {first.channels}. "
                "Make all maps with the same encoder."
            )
    text_model, *rivals = text_models
    if rivals:
        raise InputError(
            f"{' and '.join(map(str, matches))} differ in their text model. Give each the same {RECORD_FILE}."
        )
    return FeatureMaps(maps, tuple(matches), channels, text_model, basis)


def _basis_of(folder: Path, record: MapRecord, stored_channels: int, is_only_folder: bool) -> Tensor:
    if not is_only_folder:
        raise InputError(f"{folder} holds reduced maps, which cannot be mixed with others. Put all maps in one folder.")
    if stored_channels != record.components:
        raise InputError(
            f"The maps in {folder} have {stored_channels} channels, but its {RECORD_FILE} says {record.components}. "
            "Make the maps again in an empty folder."
        )
    return read_basis(folder, record.components)


def _open_folder(folder: Path, files: dict[Path, Path], record: MapRecord) -> dict[Path, FeatureMap]:
    headers = {photo: read_header(file) for photo, file in files.items()}
    unmarked = {photo: header for photo, header in headers.items() if not _is_marked_channels_first(header.path)}
    axes = record.axes
    if unmarked and not axes:
        axes = _guess_axes(unmarked, folder)
    return {photo: _as_map(header, axes if photo in unmarked else "CHW") for photo, header in headers.items()}


def _as_map(header: StoredTensor, axes: str) -> FeatureMap:
    """Views a stored tensor, whose axes are in the given order, as [H, W, C]."""
    shape = tuple(header.shape[axis] for axis in _HWC_AXES[axes])
    strides = tuple(header.strides[axis] for axis in _HWC_AXES[axes])
    return FeatureMap(replace(header, shape=shape, strides=strides))


def _implied_text_model(folder: Path, channels: int) -> str:
    if map_names.holds_lseg(folder) and channels == LSEG_CHANNELS:
        return LSEG_TEXT_MODEL
    return ""


def _is_marked_channels_first(file: Path) -> bool:
    return file.stem.endswith(map_names.CHANNELS_FIRST_MARK)


def _guess_axes(headers: dict[Path, StoredTensor], folder: Path) -> str:
    """Returns the one order in which every map has a likely size or, failing that, all have the same channels."""

    def sizes_are_likely(axes: str) -> bool:
        return all(_has_likely_size(_as_map(header, axes), photo) for photo, header in headers.items())

    def channels_agree(axes: str) -> bool:
        return len({_as_map(header, axes).channels for header in headers.values()}) == 1

    likely = [axes for axes in _HWC_AXES if sizes_are_likely(axes)]
    if len(likely) != 1:
        likely = [axes for axes in _HWC_AXES if channels_agree(axes)]
    if len(likely) != 1:
        first = next(iter(headers.values()))
        raise InputError(
            f"{first.path} has the shape {list(first.shape)}, and neither the photos nor the other maps tell which "
            f'axis holds the channels. Write {{"version": 1, "axes": "CHW"}}, or "HWC", into {folder / RECORD_FILE}.'
        )
    return likely[0]


def _has_likely_size(feature_map: FeatureMap, photo: Path) -> bool:
    """Encoders keep a photo's shape, or squash it to a square."""
    height, width = feature_map.height, feature_map.width
    if height == width or (height, width) == _FEATURE_3DGS_SIZE:
        return True
    scale = min(1, _SHAPE_STEPS / max(height, width))
    try:
        fitted_size(photo, round(width * scale), round(height * scale))
    except InputError:
        return False
    return True


def _runs(rows: list[int]) -> Iterator[tuple[int, int]]:
    """Yields the index and length of each run of consecutive numbers."""
    start = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end] != rows[end - 1] + 1:
            yield start, end - start
            start = end
