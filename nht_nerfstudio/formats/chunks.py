"""The bytes of quantised primitives, in chunks that unpack by themselves. See docs/formats.md.

A chunk is one gzip stream, because every browser can unpack that. Its work is done by deflate's Huffman coder:
numbers that share a group and a level lie together, and each such run gets a code of its own.
app/scene/chunks.js is the page's reader.
"""

import math
import zlib
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from nht_nerfstudio.formats.columns import CENTRE, VALUES, group_widths
from nht_nerfstudio.formats.entries import RecordError
from nht_nerfstudio.formats.quantised import MAX_LEVEL, Quantised

Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# A multiple of the 2048 texels in a row of the page's texture, so that each chunk fills whole rows.
CHUNK_SIZE = 16384
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
# Each byte of an integer has seven of its bits, and one that says whether more follow.
_DIGIT_BITS = 7
_MAX_DIGITS = 5
# A centre that lies further out than this many of the next one's steps is no use for predicting that.
_MAX_PREDICTION = 2.0**30
# A run of fewer bytes than this would not pay for the table of its code.
_MIN_RUN = 600


def encode_chunks(quantised: Quantised) -> Iterator[bytes]:
    for first in range(0, len(quantised.columns), CHUNK_SIZE):
        yield _gzipped(_runs_of(quantised.rows(slice(first, first + CHUNK_SIZE))))


def decode_chunk(data: bytes, count: int, like: Quantised) -> Quantised:
    """Reads `count` primitives whose appearance, units and origins are those of `like`, or raises RecordError."""
    widths = group_widths(like.appearance)
    reader = _Reader(_gunzipped(data, max_bytes=_MAX_DIGITS * count * (len(widths) + sum(widths))))
    levels = np.stack([reader.integers(count) for _ in widths], axis=1)
    levels[:, np.arange(len(widths)) != VALUES] += levels[:, VALUES, None]
    if np.abs(levels).max() > MAX_LEVEL:
        raise RecordError("its compressed data is not of a known form")

    groups = []
    for group, width in enumerate(widths):
        multiples = np.empty((count, width))
        multiples[np.argsort(levels[:, group], kind="stable")] = reader.integers(count * width).reshape(count, width)
        steps = 2.0 ** levels[:, group]
        groups.append(_centres_from(multiples, steps) if group == CENTRE else multiples * steps[:, None])
    reader.expect_end()
    columns = torch.from_numpy(np.concatenate(groups, axis=1)).float() * like.units + like.origins
    return like._replace(columns=columns, levels=torch.from_numpy(levels))


def _gzipped(runs: Iterable[bytes]) -> bytes:
    """Each run gets a Huffman code of its own. There are no repeats to look for, apart from those of one byte."""
    compressor = zlib.compressobj(wbits=_GZIP_WINDOW, memLevel=9, strategy=zlib.Z_RLE)
    blocks = [
        compressor.compress(run) + (compressor.flush(zlib.Z_BLOCK) if len(run) >= _MIN_RUN else b"") for run in runs
    ]
    return b"".join(blocks) + compressor.flush()


def _runs_of(chunk: Quantised) -> Iterator[bytes]:
    levels = chunk.levels.cpu().numpy()
    for group, own in enumerate(levels.T):
        yield from (digits.tobytes() for digits in _digits_of(own if group == VALUES else own - levels[:, VALUES]))

    groups = chunk.multiples().round().long().cpu().split(group_widths(chunk.appearance), dim=1)
    for group, (part, own) in enumerate(zip(groups, levels.T, strict=True)):
        multiples = part.numpy()
        if group == CENTRE:
            steps = 2.0 ** own[:, None]
            predictions = np.floor(np.vstack([np.zeros(3), multiples[:-1] * steps[:-1]]) / steps + 0.5)
            multiples = multiples - np.where(np.abs(predictions) < _MAX_PREDICTION, predictions, 0).astype(np.int64)
        order = np.argsort(own, kind="stable")
        first_digits, *later_digits = _digits_of(multiples[order].ravel())
        level_starts = part.shape[1] * (np.flatnonzero(np.diff(own[order])) + 1)
        yield from (digits.tobytes() for digits in [*np.split(first_digits, level_starts), *later_digits])


def _digits_of(integers: Integers) -> Iterator[Bytes]:
    """Yields the lowest byte of each zigzag-coded integer, then the next of those that have one, and so on."""
    rest = (integers << 1) ^ (integers >> 63)
    while len(rest) > 0:
        higher = rest >> _DIGIT_BITS
        yield (rest & 127 | (higher > 0) << _DIGIT_BITS).astype(np.uint8)
        rest = higher[higher > 0]


def _centres_from(differences: NDArray[np.float64], steps: NDArray[np.floating]) -> NDArray[np.float64]:
    """Each centre is given in its own steps, counted from the one before it."""
    axes = []
    for along_axis in differences.T.tolist():
        value = 0.0
        values = []
        for difference, step in zip(along_axis, steps.tolist(), strict=True):
            prediction = math.floor(value / step + 0.5)
            value = (difference + (prediction if abs(prediction) < _MAX_PREDICTION else 0)) * step
            values.append(value)
        axes.append(values)
    return np.array(axes).T


def _gunzipped(data: bytes, max_bytes: int) -> bytes:
    stream = zlib.decompressobj(_GZIP_WINDOW)
    try:
        unpacked = stream.decompress(data, max_bytes + 1)
    except zlib.error:
        raise RecordError("its compressed data is damaged") from None
    if not stream.eof or stream.unused_data:
        raise RecordError("its compressed data is not of the size that it announces")
    return unpacked


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._rest = np.frombuffer(data, np.uint8)

    def integers(self, count: int) -> Integers:
        """Undoes `_digits_of`."""
        zigzag = np.zeros(count, np.int64)
        unfinished = np.arange(count)
        for place in range(_MAX_DIGITS):
            digits, self._rest = np.split(self._rest, [len(unfinished)])
            if len(digits) < len(unfinished):
                break
            zigzag[unfinished] |= (digits & 127).astype(np.int64) << _DIGIT_BITS * place
            unfinished = unfinished[digits > 127]
        if len(unfinished) > 0:
            raise RecordError("its compressed data is not of the size that it announces")
        return (zigzag >> 1) ^ -(zigzag & 1)

    def expect_end(self) -> None:
        if len(self._rest) > 0:
            raise RecordError("its compressed data is not of the size that it announces")
