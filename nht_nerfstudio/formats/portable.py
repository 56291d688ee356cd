""".nht files: a scene's record as safetensors, with its plain values as JSON in the header. See docs/formats.md."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError, refuse_newer
from nht_nerfstudio.formats.checksums import check_safetensors, write_safetensors
from nht_nerfstudio.formats.entries import RecordError, entry
from nht_nerfstudio.formats.packing import pack, unpack
from nht_nerfstudio.formats.records import record_from_scene, scene_from_record, settings, version_for
from nht_nerfstudio.primitives import TENSOR_NAMES
from nht_nerfstudio.primitives.ellipsoid import unit_quats
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.scene import Scene, drawable

VERSION = 3
_METADATA_KEY = "nht"
_HEAD_TENSORS = ("matrix", "moments")
# Log scales and logits are clamped to this size, beyond which they draw no differently.
_MAX_LOG = 30.0
# A file may unpack to this many times its size, plus the free bytes. Real ones unpack to about 4 times their size.
_MAX_GROWTH = 64
_FREE_BYTES = 1 << 26


def write_nht(path: Path, scene: Scene, compress: bool = False) -> None:
    """Writes a scene. Primitives that are not finite, and so are never drawn, are left out."""
    scene = drawable(scene)
    primitives = scene.primitives.changed(
        quats=unit_quats(scene.primitives.quats),
        scales=scene.primitives.scales.clamp(-_MAX_LOG, _MAX_LOG),
        opacities=scene.primitives.opacities.clamp(-_MAX_LOG, _MAX_LOG),
    )
    record = record_from_scene(scene)
    tensors = {name: record.pop(name) for name in (*TENSOR_NAMES, "decoder")}
    if "head" in record:
        tensors |= {f"head.{name}": record["head"].pop(name) for name in _HEAD_TENSORS}
    if compress:
        streams, grids = pack(primitives)
        tensors |= streams
        record["grids"] = grids
    else:
        tensors |= {name: tensor.half() for name, tensor in primitives.by_name().items() if name != "means"}

    header = json.dumps({"version": version_for(scene), "count": len(scene), **record}, separators=(",", ":"))
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    data = save(tensors, metadata={_METADATA_KEY: header})
    with whole_file(path) as file:
        write_safetensors(file, data)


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
    except (SafetensorError, ValueError, RuntimeError):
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
