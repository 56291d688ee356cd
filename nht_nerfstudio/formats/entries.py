"""Reading one entry of a record of tensors and plain values, and checking it."""

from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class RecordError(ValueError):
    """Says what is wrong with a record. The reader of a file adds the file's name and the remedy."""


def entry(record: object, key: str, kind: type[T]) -> T:
    """Returns the record's value for the key, which must be of that type."""
    if not isinstance(record, Mapping) or key not in record:
        raise RecordError(f"it has no '{key}'")
    if not isinstance(record[key], kind):
        raise RecordError(f"its '{key}' is not a {kind.__name__}")
    return record[key]


def floats(record: object, key: str, *shape: int) -> Tensor:
    """Returns a float32 tensor of that shape, in which -1 stands for any length."""
    tensor = entry(record, key, Tensor)
    if not _has_shape(tensor, shape) or tensor.dtype != torch.float32:
        raise RecordError(f"its '{key}' is {tensor.dtype} {list(tensor.shape)}, not torch.float32 {list(shape)}")
    return tensor


def numbers(record: object, key: str, *lengths: int) -> list[float]:
    """Returns a list of finite numbers, which must have one of those lengths."""
    values = entry(record, key, list)
    all_finite = all(is_number(value) and abs(value) < 1e38 for value in values)
    if len(values) not in lengths or not all_finite:
        raise RecordError(f"its '{key}' is not {' or '.join(map(str, lengths))} finite numbers")
    return list(map(float, values))


def number(record: object, key: str) -> float:
    """Returns a finite number."""
    value = entry(record, key, object)
    if not (isinstance(value, int | float) and is_number(value) and abs(value) < 1e38):
        raise RecordError(f"its '{key}' is not a finite number")
    return float(value)


def is_number(value: object) -> bool:
    """Tells whether a value is an int or a float. A bool is neither."""
    return type(value) in (int, float)


def rigid_poses(values: list[float]) -> Tensor:
    """Returns [P, 3, 4] from twelve numbers for each."""
    poses = torch.tensor(values).view(-1, 3, 4)
    rotations = poses[:, :, :3]
    if not torch.allclose(rotations.mT @ rotations, torch.eye(3), atol=0.1):
        raise RecordError("it has a camera whose pose is not rigid")
    return poses


def _has_shape(tensor: Tensor, shape: tuple[int, ...]) -> bool:
    if tensor.ndim != len(shape):
        return False
    return all(wanted in (-1, length) for wanted, length in zip(shape, tensor.shape, strict=True))
