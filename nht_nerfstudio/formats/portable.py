""".nht files: a scene's record as safetensors, with its plain values as JSON in the header. See docs/formats.md."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError, is_card_full, refuse_newer
from nht_nerfstudio.formats.checksums import check_safetensors, write_safetensors
from nht_nerfstudio.formats.chunks import CHUNK_SIZE, decode_chunk, encode_chunks
from nht_nerfstudio.formats.columns import MAX_LOG, group_widths, primitives_from
from nht_nerfstudio.formats.entries import RecordError, entry, numbers
from nht_nerfstudio.formats.packing import unpack
from nht_nerfstudio.formats.quantised import Quantised
from nht_nerfstudio.formats.records import record_from_scene, scene_from_record, settings, version_for
from nht_nerfstudio.primitives import TENSOR_NAMES, Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.scene import Scene, drawable

VERSION = 3
_METADATA_KEY = "nht"
_HEAD_TENSORS = ("matrix", "moments", "codes")
# A file may unpack to this many times its size, plus the free bytes. Real ones unpack to up to 15 times their size.
_MAX_GROWTH = 64
_FREE_BYTES = 1 << 26


def write_nht(path: Path, scene: Scene, quantised: Quantised | None = None) -> None:
    """Writes a scene, with the `quantised` primitives in place of its own if they are given."""
    with whole_file(path) as file:
        write_nht_to(file, scene, quantised)


def write_nht_to(file: BinaryIO, scene: Scene, quantised: Quantised | None = None) -> None:
    """Primitives that are not finite, and so are never drawn, are left out."""
    scene = drawable(scene)
    record = {"version": version_for(scene), "count": len(scene), **record_from_scene(scene)}
    primitives = Primitives(scene.primitives.kind, *map(record.pop, TENSOR_NAMES))
    tensors = {"decoder": record.pop("decoder")}
    if "head" in record:
        tensors |= {f"head.{name}": record["head"].pop(name) for name in _HEAD_TENSORS if name in record["head"]}
    if quantised is None:
        tensors |= _in_half_precision(primitives)
    else:
        chunks = list(encode_chunks(quantised))
        tensors["chunks"] = torch.from_numpy(np.frombuffer(bytearray().join(chunks), np.uint8))
        coding = {
            "units": quantised.units.tolist(),
            "origins": quantised.origins.tolist(),
            "bytes": list(map(len, chunks)),
        }
        record |= {"version": VERSION, "count": len(quantised.columns), "coding": coding}

    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_safetensors(file, save(tensors, metadata={_METADATA_KEY: json.dumps(record, separators=(",", ":"))}))


def _in_half_precision(primitives: Primitives) -> dict[str, Tensor]:
    return {
        "means": primitives.means,
        "quats": unit_quats(primitives.quats).half(),
        "scales": primitives.scales.clamp(-MAX_LOG, MAX_LOG).half(),
        "opacities": primitives.opacities.clamp(-MAX_LOG, MAX_LOG).half(),
        "features": primitives.features.half(),
    }


def read_nht(path: Path, device: torch.device) -> Scene:
    """Reads the whole scene, or raises InputError."""
    try:
        # Python opens the file first, because its error gives the system's reason for a refusal.
        with path.open("rb") as raw, safe_open(path, "pt") as file:
            header = json.loads(entry(file.metadata(), _METADATA_KEY, str))
            refuse_newer(path, entry(header, "version", int), VERSION)
            check_safetensors(raw, file.metadata())
            # The tensors are copied, so that the scene does not depend on the mapped file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        return scene_from_record(_record_from(header, tensors, path.stat().st_size), device)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Give a .nht file.") from None
    except RecordError as error:
        reason = str(error)
    except (SafetensorError, ValueError, RuntimeError) as error:
        if is_card_full(error):
            raise
        reason = "it is cut off, damaged or of another kind"
    raise InputError(f"{path} is not a whole .nht file: {reason}. Copy it again, or export it again.")


def _record_from(header: dict[str, Any], tensors: dict[str, Tensor], file_size: int) -> dict[str, Any]:
    """Joins a file's header and its tensors into a scene's record, with the primitives in float32."""
    appearance = settings(header, "appearance", Appearance)
    count = entry(header, "count", int)
    widths = {**appearance.kind.widths._asdict(), "opacities": 1, "features": appearance.num_features}
    unpacked_bytes = torch.float32.itemsize * count * sum(widths.values())
    if not 0 <= unpacked_bytes <= _MAX_GROWTH * file_size + _FREE_BYTES:
        raise RecordError(f"it is too short for the {count} primitives that it announces")

    record = dict(header)
    if "coding" in header:
        tensors = tensors | _decoded(entry(tensors, "chunks", Tensor), header["coding"], count, appearance).by_name()
    for name, width in widths.items():
        tensor = entry(tensors, name, Tensor)
        if "grids" in header:
            tensor = unpack(tensor, entry(header["grids"], name, dict), count, width)
            if name == "opacities":
                tensor = tensor[:, 0]
        if tensor.shape[:1] != (count,):
            raise RecordError(f"its '{name}' does not hold the {count} primitives that it announces")
        record[name] = tensor.float() if tensor.dtype == torch.float16 else tensor
    record["decoder"] = entry(tensors, "decoder", Tensor)
    if "head" in header:
        head_tensors = {name: tensors.get(f"head.{name}") for name in _HEAD_TENSORS}
        record["head"] = entry(header, "head", dict) | head_tensors
    return record


def _decoded(chunks: Tensor, coding: object, count: int, appearance: Appearance) -> Primitives:
    width = sum(group_widths(appearance))
    units, origins = (torch.tensor(numbers(coding, key, width)) for key in ("units", "origins"))
    firsts = range(0, count, CHUNK_SIZE)
    sizes = [int(size) for size in numbers(coding, "bytes", len(firsts))]
    if chunks.dtype != torch.uint8 or chunks.shape != (sum(sizes),) or min(sizes, default=0) < 0:
        raise RecordError("its compressed data is not of the size that it announces")
    like = Quantised(appearance, torch.empty(count, width), torch.empty(0), units, origins)
    for first, chunk in zip(firsts, chunks.split(sizes), strict=False):
        rows = like.columns[first : first + CHUNK_SIZE]
        rows.copy_(decode_chunk(chunk.numpy().tobytes(), len(rows), like).columns)
    return primitives_from(like.columns, appearance)
