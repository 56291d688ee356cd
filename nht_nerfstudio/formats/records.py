"""A scene as tensors and plain values, and the checks on the way back. docs/formats.md describes the record."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import Scene

T = TypeVar("T")
Settings = TypeVar("Settings", bound=Appearance)


class RecordError(ValueError):
    """What is wrong with a record. The reader of a file adds its name and the remedy."""


def entry(record: object, key: str, kind: type[T]) -> T:
    if not isinstance(record, Mapping) or key not in record:
        raise RecordError(f"it has no '{key}'")
    if not isinstance(record[key], kind):
        raise RecordError(f"its '{key}' is not a {kind.__name__}")
    return record[key]


def floats(record: object, key: str, *shape: int) -> Tensor:
    """A float32 tensor. -1 in the shape stands for any length."""
    tensor = entry(record, key, Tensor)
    fits = tensor.ndim == len(shape) and all(wanted in (-1, n) for wanted, n in zip(shape, tensor.shape, strict=True))
    if not fits or tensor.dtype != torch.float32:
        raise RecordError(f"its '{key}' is {tensor.dtype} {list(tensor.shape)}, not torch.float32 {list(shape)}")
    return tensor


def settings(record: object, key: str, kind: type[Settings]) -> Settings:
    values = entry(record, key, dict)
    if odd := set(values) ^ {field.name for field in fields(kind)}:
        raise RecordError(f"its '{key}' lacks or should not have {sorted(map(str, odd))}")
    result = kind(**values)
    try:
        result.check()
    except (InputError, TypeError) as error:
        raise RecordError(f"its '{key}' is not valid ({error})") from None
    return result


def record_from_scene(scene: Scene) -> dict[str, Any]:
    tensors = {**scene.primitives._asdict(), "decoder": scene.decoder}
    head = {} if scene.head is None else {"head": scene.head._asdict()}
    return {"appearance": asdict(scene.appearance), "background": list(scene.background or ()), **tensors, **head}


def scene_from_record(record: object, device: torch.device) -> Scene:
    appearance = settings(record, "appearance", Appearance)
    count = len(floats(record, "opacities", -1))
    widths = [*([width] for width in appearance.kind.widths), [], [appearance.num_features]]
    primitives = Primitives(
        *(
            floats(record, name, count, *width).to(device)
            for name, width in zip(Primitives._fields, widths, strict=True)
        )
    )
    decoder = floats(record, "decoder", appearance.network.weight_count if appearance.textured else 0)
    colour = entry(record, "background", list)
    if len(colour) not in (0, 3) or not all(isinstance(value, float) and 0 <= value <= 1 for value in colour):
        raise RecordError("its 'background' is not a colour")
    return Scene(primitives, decoder.to(device), appearance, tuple(colour) or None, _head(record, appearance, device))


def _head(record: Any, appearance: Appearance, device: torch.device) -> Head | None:
    if "head" not in record:
        return None
    head, size = entry(record, "head", dict), appearance.decoder_width + 1
    matrix, moments = floats(head, "matrix", -1, size), floats(head, "moments", size, size)
    return Head(matrix.to(device), moments.to(device), entry(head, "text_model", str))
