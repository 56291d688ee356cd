"""The models of the paper's authors: their gsplat fork's checkpoint, and its PLY file with the decoder beside it."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from plyfile import PlyData, PlyParseError
from torch import Tensor

from nht_nerfstudio.errors import InputError, is_card_full
from nht_nerfstudio.formats.authors_decoder import convert_decoder
from nht_nerfstudio.formats.checksums import check_zip_members
from nht_nerfstudio.formats.entries import RecordError, entry
from nht_nerfstudio.formats.loading import load_tensors
from nht_nerfstudio.formats.records import primitives_from_record
from nht_nerfstudio.primitives import GAUSSIAN, TENSOR_NAMES, Primitives
from nht_nerfstudio.scene.scene import Scene, median_sphere
from nht_nerfstudio.scene.viewpoints import ring

_SHARD_NAME = re.compile(r"(?P<prefix>ckpt_\d+_rank)(?P<rank>\d+)\.pt")
_MAX_PLY_HEADER_BYTES = 1 << 16


def read_authors_checkpoint(path: Path, device: torch.device) -> Scene:
    """Reads a checkpoint. A run on several GPUs leaves a shard of the primitives for each rank, and any opens all."""
    with _as_input_error(path, "checkpoint"):
        stored = _load_tensors(path)
        if isinstance(stored, Mapping) and "splats" not in stored and "state_dict" in stored:
            raise InputError(f"{path} holds a decoder alone. Give the PLY file beside it.")
        primitives = _primitives_from(entry(stored, "splats", dict))
        state_dict = stored.get("deferred_ema") or entry(stored, "deferred_module", dict)
        config = stored.get("deferred_module_config") or _config_of_run(path)
    shards = [primitives]
    shard_paths = _shard_paths(path)
    if len(shard_paths) > 1:
        num_features = primitives.features.shape[1]
        shards = [_read_shard(shard_path, num_features) for shard_path in shard_paths]
    with _as_input_error(path, "checkpoint"):
        return _scene_from(Primitives.joined(*shards), state_dict, config, device)


def read_authors_ply(path: Path, device: torch.device) -> Scene:
    """Reads the primitives from a PLY file, and the decoder from the .deferred.pt file beside it."""
    with _as_input_error(path, "PLY file"):
        primitives = _primitives_from(_read_ply_splats(path))
    decoder_path = path.with_suffix(".deferred.pt")
    if not decoder_path.exists():
        raise InputError(
            f"{path} has no decoder: {decoder_path.name} is missing. Copy it from the run to the same folder."
        )
    with _as_input_error(decoder_path, "decoder file"):
        stored = _load_tensors(decoder_path)
        config = entry(stored, "config", dict)
        state_dict = stored.get("ema") or entry(stored, "state_dict", dict)
        return _scene_from(primitives, state_dict, config, device)


def _scene_from(primitives: Primitives, state_dict: object, config: object, device: torch.device) -> Scene:
    """The scene gets no background, because the authors' picture is the decoder's output with nothing added."""
    if not isinstance(config, Mapping):
        raise RecordError("its decoder's settings are not a dict")
    appearance, weights = convert_decoder(state_dict, config, primitives.features.shape[1])
    scene = Scene(primitives.to(device), weights.to(device), appearance)
    # By default their trainer centres the scene, turns z up and puts the cameras about 1 from the middle.
    centre, radius = median_sphere(primitives.means)
    is_normalised = float(centre.norm()) < 1 and 0.1 < radius < 3
    if is_normalised:
        return replace(scene, viewpoints=ring(torch.zeros(3), 1.0))
    return scene


def _primitives_from(splats: Mapping[str, Any], num_features: int = -1) -> Primitives:
    """Converts their dict of splats to float32, and checks its shapes. By default any number of features will do."""
    in_float32 = {name: entry(splats, name, Tensor).detach().float() for name in TENSOR_NAMES}
    primitives = primitives_from_record(in_float32, GAUSSIAN, num_features)
    return primitives.map(lambda tensor: tensor.contiguous())


@contextmanager
def _as_input_error(path: Path, kind_of_file: str) -> Iterator[None]:
    """Turns whatever goes wrong in reading the file into one message."""
    try:
        yield
        return
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check that it exists and may be read.") from None
    except RecordError as error:
        reason = str(error)
    except pickle.UnpicklingError:
        reason = "it holds more than tensors and plain values, as 3DGRUT's checkpoints do"
    except (
        zipfile.BadZipFile,
        PlyParseError,
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
        LookupError,
        OverflowError,
    ) as error:
        if is_card_full(error):
            raise
        reason = "it is cut off, damaged or of another kind"
    raise InputError(
        f"{path} does not open as a {kind_of_file} of the NHT authors' gsplat fork: {reason}. "
        "Give a whole ckpt_*.pt, or a point_cloud_*.ply with its .deferred.pt."
    )


def _load_tensors(path: Path) -> Any:
    """Loads what torch.save wrote, provided that it is tensors and plain values, and no larger than the file."""
    file_size = path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        # torch does not compress the archive's members, so together they fit in the file.
        if sum(member.file_size for member in archive.infolist()) > file_size:
            raise RecordError("it is too short for the data that it announces")
    check_zip_members(path)
    stored = load_tensors(path)
    for group in _values_in(stored):
        for value in _values_in(group):
            # A tensor with a stride of 0 can announce any shape at no cost in the file.
            if isinstance(value, Tensor) and value.numel() > file_size:
                raise RecordError(f"it is too short for the tensor of {list(value.shape)} that it announces")
    return stored


def _values_in(stored: object) -> list[object]:
    return list(stored.values()) if isinstance(stored, Mapping) else []


def _shard_paths(path: Path) -> list[Path]:
    """Returns the checkpoints of all the ranks that saved at the same step, in their order."""
    own_name = _SHARD_NAME.fullmatch(path.name)
    if own_name is None:
        return [path]
    prefix = own_name["prefix"]
    names = (_SHARD_NAME.fullmatch(other.name) for other in path.parent.glob(f"{prefix}*.pt"))
    ranks = sorted(int(name["rank"]) for name in names if name is not None)
    if missing := set(range(len(ranks))) - set(ranks):
        raise InputError(f"{path} is one share of a scene, and {prefix}{min(missing)}.pt is missing. Put it beside it.")
    return [path.with_name(f"{prefix}{rank}.pt") for rank in ranks]


def _read_shard(path: Path, num_features: int) -> Primitives:
    with _as_input_error(path, "checkpoint"):
        return _primitives_from(entry(_load_tensors(path), "splats", dict), num_features)


def _config_of_run(checkpoint: Path) -> dict[str, Any]:
    """Reads the decoder's settings from the run's cfg.yml, which is the only place where the first release keeps them.

    Nothing that the file names is run.
    """
    candidates = (folder / "cfg.yml" for folder in checkpoint.absolute().parents[:2])
    path = next(filter(Path.is_file, candidates), None)
    if path is None:
        return {}
    try:
        root: Any = yaml.compose(path.read_bytes(), yaml.SafeLoader)
        return {
            key.value.removeprefix("deferred_").removeprefix("opt_"): yaml.safe_load(value.value)
            for key, value in root.value
            if key.value.startswith("deferred_") and isinstance(value, yaml.ScalarNode)
        }
    except (yaml.YAMLError, RecursionError, AttributeError, TypeError, ValueError):
        raise InputError(f"{path} is not the settings of a run. Mend it, or move it away for the defaults.") from None


def _read_ply_splats(path: Path) -> dict[str, Tensor]:
    """Reads a PLY file's columns into a dict of splats, as a checkpoint holds one."""
    with path.open("rb") as file:
        header, _, _ = file.read(_MAX_PLY_HEADER_BYTES).partition(b"end_header")
    if not header.startswith(b"ply"):
        raise RecordError("it is of another kind")
    if b" f_nht_0" not in header:
        raise RecordError("it holds ordinary splats or points, with no harmonic textures")
    # Only for a binary table does plyfile map the file, and check the announced size before it allocates anything.
    if b"format binary_little_endian" not in header or b"property list" in header:
        raise RecordError("it is not a binary little-endian table")
    vertices = PlyData.read(str(path))["vertex"].data

    def columns(*names: str) -> Tensor:
        table = np.stack([vertices[name] for name in names], axis=1)
        if table.dtype == np.uint16:
            # PLY has no half-precision type, so the authors store the bits of one as an integer.
            return torch.from_numpy(table.view(np.float16))
        return torch.from_numpy(table.astype(np.float32))

    num_features = sum(name.startswith("f_nht_") for name in vertices.dtype.names)
    return {
        "means": columns("x", "y", "z"),
        "quats": columns(*(f"rot_{index}" for index in range(4))),
        "scales": columns(*(f"scale_{index}" for index in range(3))),
        "opacities": columns("opacity")[:, 0],
        "features": columns(*(f"f_nht_{index}" for index in range(num_features))),
    }
