"""Lists of small numbers as one Zstandard frame. Each list is a block of its own, and so gets its own Huffman code."""

from collections.abc import Sequence

import numpy as np
import zstandard
from numpy.typing import NDArray

Numbers = NDArray[np.int64]

_EXCESS_BYTES = 4
_WINDOW_LOG = 17
# Repeats in these lists are chance, and short ones cost more than they save.
_PARAMETERS = zstandard.ZstdCompressionParameters.from_level(
    19, min_match=7, window_log=_WINDOW_LOG, chain_log=12, hash_log=12, write_content_size=False
)


def compress(lists: Sequence[Numbers], widths: Sequence[int]) -> bytes:
    """Each list's numbers, from 0 up, take 4 or 8 bits. What the largest such number leaves over comes at the end."""
    blocks, excess = [], []
    for numbers, width in zip(lists, widths, strict=True):
        top = 2**width - 1
        symbols = np.minimum(numbers, top).astype(np.uint8)
        if width == 4:
            symbols = np.append(symbols, np.zeros(len(symbols) % 2, np.uint8))
            symbols = symbols[::2] | symbols[1::2] << 4
        blocks.append(symbols)
        excess.append(numbers[numbers >= top] - top)
    planes = np.concatenate(excess).astype("<u4").view(np.uint8).reshape(-1, _EXCESS_BYTES).T
    stream = zstandard.ZstdCompressor(compression_params=_PARAMETERS).compressobj()
    parts = [
        stream.compress(block.tobytes()) + stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
        for block in (*blocks, planes[0])
    ]
    return b"".join([*parts, stream.compress(planes[1:].tobytes()), stream.flush()])


def decompress(frame: bytes, counts: Sequence[int], widths: Sequence[int]) -> list[Numbers]:
    """Raises ValueError unless the frame holds just such lists. It never unpacks more than they can take."""
    sizes = [(count * width + 7) // 8 for count, width in zip(counts, widths, strict=True)]
    limit = sum(sizes) + _EXCESS_BYTES * sum(counts)
    try:
        if zstandard.get_frame_parameters(frame).content_size != zstandard.CONTENTSIZE_UNKNOWN:
            raise ValueError("its Zstandard frame states a size")
        unpacker = zstandard.ZstdDecompressor(max_window_size=1 << _WINDOW_LOG)
        data = np.frombuffer(unpacker.decompress(frame, max_output_size=limit), np.uint8)
    except zstandard.ZstdError as error:
        raise ValueError("its Zstandard frame does not unpack") from error
    if len(data) < sum(sizes):
        raise ValueError("it holds less than its header says")
    *blocks, planes = np.split(data, np.cumsum(sizes))
    symbols = [
        block if width == 8 else np.stack([block & 15, block >> 4], 1).ravel()[:count]
        for block, count, width in zip(blocks, counts, widths, strict=True)
    ]
    full = np.concatenate([block == 2**width - 1 for block, width in zip(symbols, widths, strict=True)])
    if len(planes) != _EXCESS_BYTES * full.sum():
        raise ValueError("it holds more or less than its header says")
    numbers = np.concatenate(symbols).astype(np.int64)
    numbers[full] += np.ascontiguousarray(planes.reshape(_EXCESS_BYTES, -1).T).view("<u4").ravel()
    return np.split(numbers, np.cumsum(counts)[:-1])
