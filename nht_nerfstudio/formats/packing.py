"""Reading the compressed primitives of .nht files of versions 1 and 2: quantised values that passed through zstd."""

import numpy as np
import torch
import zstandard
from torch import Tensor

from nht_nerfstudio.formats.entries import RecordError, entry, numbers


def unpack(stream: Tensor, grid: object, count: int, columns: int) -> Tensor:
    """Decompresses one field to float32 [count, columns]. The caller has checked that this size is plausible."""
    plane_count = entry(grid, "planes", int)
    centres = np.array(numbers(grid, "centres", columns))
    steps = np.array(numbers(grid, "steps", columns))
    if stream.dtype != torch.uint8 or plane_count not in range(1, 9):
        raise RecordError("its compressed data is not of a known form")
    data = _decompress(stream.numpy().tobytes(), size=plane_count * columns * count)
    planes = np.frombuffer(data, np.uint8).reshape(plane_count, columns, count)
    values = torch.empty(count, columns)
    for column in range(columns):
        integers = _integers_from(planes[:, column])
        values[:, column] = torch.from_numpy(centres[column] + steps[column] * integers)
    return values


def _integers_from(planes: np.ndarray) -> np.ndarray:
    """Joins the byte planes [planes, N] of zigzag-coded integers, the lowest first."""
    plane_count, count = planes.shape
    all_bytes = np.zeros((count, 8), np.uint8)
    all_bytes[:, :plane_count] = planes.T
    zigzag = all_bytes.view("<i8")[:, 0]
    return (zigzag >> 1) ^ -(zigzag & 1)


def _decompress(frame: bytes, size: int) -> bytes:
    """Decompresses a zstd frame, but only if it announces the expected size."""
    try:
        if zstandard.frame_content_size(frame) != size:
            raise RecordError("its compressed data is not of the size that it announces")
        if size == 0:
            return b""
        return zstandard.ZstdDecompressor().decompress(frame)
    except zstandard.ZstdError:
        raise RecordError("its compressed data is damaged") from None
