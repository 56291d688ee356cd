"""The compressed form of the primitives: each value is quantised, and the integers pass through zstd."""

import numpy as np
import torch
import zstandard
from torch import Tensor

from nht_nerfstudio.formats.entries import RecordError, entry, numbers
from nht_nerfstudio.primitives import Primitives

_FIXED_STEPS = {"quats": 2**-10, "scales": 2**-6, "opacities": 2**-4}
# Positions are quantised to this many steps across one of the smaller primitives.
_STEPS_PER_SIZE = 64
# A feature is quantised to this many steps in its mean distance from its median.
_STEPS_PER_DEVIATION = 16
_MAX_INTEGER = 2.0**60
# There are few repeats to find, so zstd's higher levels gain next to nothing.
_ZSTD_LEVEL = 3


def pack(primitives: Primitives) -> tuple[dict[str, Tensor], dict[str, dict]]:
    """Compresses finite primitives that have unit quaternions.

    Returns:
        Two dicts by field of `Primitives`: the compressed bytes, and the quantisation grid that `unpack` needs.
    """
    streams = {}
    grids = {}
    for name, tensor in primitives.by_name().items():
        values = tensor.unsqueeze(-1).flatten(1).double().cpu()
        centres = values.median(0).values if len(values) > 0 else values.new_zeros(values.shape[1])
        offsets = values - centres
        steps = _quantisation_steps(name, offsets, primitives)
        integers = (offsets / steps).round().clamp(-_MAX_INTEGER, _MAX_INTEGER).long()
        planes = _byte_planes(integers.T.contiguous().numpy())
        frame = zstandard.ZstdCompressor(_ZSTD_LEVEL, write_checksum=True).compress(planes.tobytes())
        streams[name] = torch.frombuffer(bytearray(frame), dtype=torch.uint8)
        grids[name] = {"centres": centres.tolist(), "steps": steps.tolist(), "planes": len(planes)}
    return streams, grids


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


def _quantisation_steps(name: str, offsets: Tensor, primitives: Primitives) -> Tensor:
    """Returns the step for each column of a field, given the values' offsets [N, columns] from their medians."""
    columns = offsets.shape[1]
    if name == "features":
        steps = offsets.abs().mean(0) / _STEPS_PER_DEVIATION
    elif name == "means":
        steps = offsets.new_full((columns,), _small_size(primitives) / _STEPS_PER_SIZE)
    else:
        steps = offsets.new_full((columns,), _FIXED_STEPS[name])
    return steps.where(steps > 0, 1)


def _small_size(primitives: Primitives) -> float:
    """Returns the 10th percentile of the primitives' sizes along their longest axes."""
    sizes = primitives.kind.radii(primitives)
    sizes = sizes[sizes > 0]
    if len(sizes) == 0:
        return 1.0
    return float(sizes.kthvalue(len(sizes) // 10 + 1).values)


def _byte_planes(integers: np.ndarray) -> np.ndarray:
    """Zigzag-encodes int64 [columns, N] into as few byte planes [planes, columns, N] as hold them, the lowest first."""
    zigzag = ((integers << 1) ^ (integers >> 63)).astype("<u8")
    bits = int(zigzag.max(initial=0)).bit_length()
    plane_count = max(1, (bits + 7) // 8)
    low_bytes = zigzag[..., None].view(np.uint8)[..., :plane_count]
    return np.moveaxis(low_bytes, -1, 0)


def _integers_from(planes: np.ndarray) -> np.ndarray:
    """Undoes `_byte_planes` for one column [planes, N]."""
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
