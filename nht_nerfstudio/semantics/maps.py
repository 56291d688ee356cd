"""The feature maps of a capture: checked up front from their headers, then read a few rows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.data.images import fitted_size
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics import map_names
from nht_nerfstudio.semantics.map_record import LSEG_CHANNELS, LSEG_TEXT_MODEL, RECORD_FILE, MapRecord, read_record
from nht_nerfstudio.semantics.stored import FileFault, Stored, npy_contents, torch_contents

_FEATURE_3DGS_SIZE = 360, 480  # Whatever the photo's shape.
_SHAPE_STEPS = 32  # A map has its photo's shape if they agree to one part in about this many.
_REMEDY = "Make it again, or remove it to train that photo on colour alone."


@dataclass(frozen=True)
class FeatureMap:
    """One photo's map. It covers the whole photo, at a size of its own."""

    stored: Stored
    """[H, W, C], in any order on disk."""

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
        """float32 [len(indices), width, C], on the device of `indices`. They may repeat, and come in any order."""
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
        """Consecutive rows. They are one span of the file, or one in each plane, as in a [C, H, W] map."""
        shape, strides = [count, self.width, self.channels], list(self.stored.strides)
        outer = [axis for axis in (1, 2) if strides[axis] > strides[0] and shape[axis] > 1]
        planes = outer[0] if len(outer) == 1 else None
        length = 1 + sum((shape[axis] - 1) * strides[axis] for axis in range(3) if axis != planes)
        firsts = [first * strides[0]]
        if planes is not None:
            firsts = [firsts[0] + plane * strides[planes] for plane in range(shape[planes])]
            strides[planes] = length
        return self.stored.read_spans(firsts, length).to(device).as_strided(shape, strides)


@dataclass(frozen=True)
class FeatureMaps:
    by_photo: Mapping[Path, FeatureMap]
    folders: tuple[Path, ...]
    """Where the maps were found."""
    channels: int
    text_model: str
    """The text encoder whose space the maps are in, as ARCHITECTURE/TAG, or "" if there is none."""

    def __len__(self) -> int:
        return len(self.by_photo)

    def get(self, photo: Path) -> FeatureMap | None:
        return self.by_photo.get(map_names.absolute(photo))


def find_maps(photos: Sequence[Path], data: Path, folder: Path | None = None) -> FeatureMaps:
    """The maps in `folder`, or else in the first of the usual places under `data` that has any for these photos.

    Give the photos of all splits at once: a map that two photos could own is then noticed.
    """
    known, root = list(dict.fromkeys(map(map_names.absolute, photos))), map_names.capture_folder(data)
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
    command = f"nht features {data}" + (f" --output-dir {folder}" if folder else "")
    raise InputError(f"{folder or root} has no feature maps. Make them with `{command}`.")


def read_header(file: Path) -> Stored:
    """A map's three axes, in the file's order."""
    try:
        stored = npy_contents(file) if file.suffix == ".npy" else torch_contents(file)
        if not isinstance(stored, Stored):
            raise FileFault("it holds something other than one bare tensor")
        if not stored.dtype.is_floating_point:
            raise FileFault(f"its values are {stored.dtype}, not floating-point")
        if len(stored.shape) < 3 or set(stored.shape[:-3]) - {1} or 0 in stored.shape:
            raise FileFault(f"its shape is {list(stored.shape)}, not [C, H, W] or [H, W, C]")
    except FileFault as fault:
        raise InputError(f"{file} is not a usable feature map: {fault}. {_REMEDY}") from None
    return replace(stored, shape=stored.shape[-3:], strides=stored.strides[-3:])


def _open_maps(matches: dict[Path, dict[Path, Path]]) -> FeatureMaps:
    maps, text_models = {}, {}
    for folder, files in matches.items():
        record = read_record(folder)
        headers = {photo: read_header(file) for photo, file in files.items()}
        unmarked = {photo: header for photo, header in headers.items() if not _marked(header.path)}
        axes = (record or MapRecord()).axes or (_guess_axes(unmarked, folder) if unmarked else "CHW")
        for photo, header in headers.items():
            order = (0, 1, 2) if photo in unmarked and axes == "HWC" else (1, 2, 0)
            shape, strides = (tuple(values[axis] for axis in order) for values in (header.shape, header.strides))
            maps[photo] = last = FeatureMap(replace(header, shape=shape, strides=strides))
        is_lseg = map_names.holds_lseg(folder) and last.channels == LSEG_CHANNELS
        text_models[folder] = (record and record.text_model) or (LSEG_TEXT_MODEL if is_lseg else "")

    first = next(iter(maps.values()))
    for other in maps.values():
        if other.channels != first.channels:
            raise InputError(
                f"{other.stored.path} has {other.channels} channels, but {first.stored.path} has {first.channels}. "
                "Make all maps with the same encoder."
            )
    text_model, *rivals = set(text_models.values())
    if rivals:
        raise InputError(
            f"{' and '.join(map(str, matches))} differ in their text model. Give each the same {RECORD_FILE}."
        )
    return FeatureMaps(maps, tuple(matches), first.channels, text_model)


def _marked(file: Path) -> bool:
    return file.stem.endswith(map_names.CHANNELS_FIRST_MARK)


def _guess_axes(headers: dict[Path, Stored], folder: Path) -> str:
    """The one order in which every map has a likely size or, failing that, in which all have the same channels."""
    orders = {"CHW": (0, 1, 2), "HWC": (2, 0, 1)}
    likely = [
        name
        for name, (_, y, x) in orders.items()
        if all(_likely_size(photo, header.shape[y], header.shape[x]) for photo, header in headers.items())
    ]
    if len(likely) != 1:
        likely = [name for name, (c, _, _) in orders.items() if len({one.shape[c] for one in headers.values()}) == 1]
    if len(likely) != 1:
        first = next(iter(headers.values()))
        raise InputError(
            f"{first.path} has the shape {list(first.shape)}, and neither the photos nor the other maps tell which "
            f'axis holds the channels. Write {{"version": 1, "axes": "CHW"}}, or "HWC", into {folder / RECORD_FILE}.'
        )
    return likely[0]


def _likely_size(photo: Path, height: int, width: int) -> bool:
    """Encoders keep a photo's shape, or squash it to a square."""
    if height == width or (height, width) == _FEATURE_3DGS_SIZE:
        return True
    scale = min(1, _SHAPE_STEPS / max(height, width))
    try:
        fitted_size(photo, round(width * scale), round(height * scale))
    except InputError:
        return False
    return True


def _runs(rows: list[int]) -> Iterator[tuple[int, int]]:
    """The place and length of each stretch of consecutive numbers."""
    start = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end] != rows[end - 1] + 1:
            yield start, end - start
            start = end
