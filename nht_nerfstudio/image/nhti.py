"""The .nhti file, as docs/images.md defines it."""

import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError, refuse_newer
from nht_nerfstudio.image import hilbert, streams
from nht_nerfstudio.image.decoder import Decoder
from nht_nerfstudio.image.features import CONTEXTS, Quantiser, Residuals, restore
from nht_nerfstudio.image.mesh import Lattice, Mesh
from nht_nerfstudio.image.texture import Texture
from nht_nerfstudio.image.tone import Tone

MAGIC, VERSION = b"NHTI", 1
MAX_SIDE, MAX_PIXELS, MAX_VERTICES = 65535, 1 << 28, 1 << 24
MAX_BYTES = 1 << 29
MAX_VERTICES_PER_BYTE = 8  # So that a small file cannot ask for much work before its first pixel.

# After the magic and the version: the lattice, the tone, the decoder's sizes, and the numbers in each context.
_HEADER = struct.Struct(f"<4sB 4H 3B3f 3B {CONTEXTS}I")
_CHECKSUM = struct.Struct("<I")
_PER_LATENT = np.dtype([("offsets", "<f4"), ("scales", "<f4"), ("coarseness", "<u4")])
_WIDTHS = [8] + [4] * CONTEXTS  # In bits, of the gaps between vertices and of each context's residuals.
_MAX_FEATURE, _MAX_LAW = 1e4, 32.0


class Stored(NamedTuple):
    """All that a file holds."""

    tone: Tone
    lattice: Lattice
    decoder: Decoder
    weights: Tensor
    quantiser: Quantiser
    distances: streams.Numbers
    """Of the vertices along the Hilbert curve, rising."""
    residuals: Residuals


def fixed_size(decoder: Decoder) -> int:
    """The bytes outside the Zstandard frame."""
    return _HEADER.size + decoder.latents * _PER_LATENT.itemsize + 2 * decoder.weight_count + _CHECKSUM.size


def pack(stored: Stored) -> bytes:
    taken, counts = stored.residuals
    header = _HEADER.pack(MAGIC, VERSION, *stored.lattice, *stored.tone, *stored.decoder[:3], *counts)
    latents = np.array(list(zip(*stored.quantiser, strict=True)), _PER_LATENT)
    weights = stored.weights.detach().cpu().numpy().astype("<f2")
    folded = 2 * np.abs(taken, dtype=np.int64) - (taken < 0)
    frame = streams.compress([np.diff(stored.distances) - 1, *np.split(folded, counts.cumsum()[:-1])], _WIDTHS)
    body = header + latents.tobytes() + weights.tobytes() + frame
    body += bytes(max(0, len(stored.distances) // MAX_VERTICES_PER_BYTE - len(body)))
    return body + _CHECKSUM.pack(zlib.crc32(body))


def unpack(data: bytes, name: str) -> tuple[Tone, Texture]:
    """On the CPU. `name` is for the InputError."""
    if not data.startswith(MAGIC):
        raise InputError(f"{name} is not a .nhti file. Give one that `nht image encode` wrote.")
    if len(data) > len(MAGIC):
        refuse_newer(name, data[len(MAGIC)], VERSION)
    try:
        stored = _parse(data)
        return stored.tone, _texture(stored)
    except ValueError as error:
        raise InputError(f"{name} is damaged: {error}. Copy it again, or encode the picture again.") from None


def _parse(data: bytes) -> Stored:
    body = data[: -_CHECKSUM.size]
    _require(len(body) >= _HEADER.size, "it is cut short")
    _require(data.endswith(_CHECKSUM.pack(zlib.crc32(body))), "its checksum is wrong")
    _, version, *fields = _HEADER.unpack_from(body)
    lattice, tone, counts = Lattice(*fields[:4]), Tone(*fields[4:10]), fields[13:]
    decoder = Decoder._make([*fields[10:13], tone.fitted_channels])
    _require(version == VERSION, "its version is 0")
    _check_sizes(lattice, tone, decoder)

    vertices, rest = divmod(sum(counts), decoder.latents)
    most = min(MAX_VERTICES, (lattice.columns + 1) * (lattice.rows + 1), MAX_VERTICES_PER_BYTE * len(data))
    _require(rest == 0 and 4 <= vertices <= most, "its number of vertices is impossible")
    weights_at = _HEADER.size + decoder.latents * _PER_LATENT.itemsize
    frame_at = weights_at + 2 * decoder.weight_count
    _require(frame_at < len(body), "it is cut short")
    latents = np.frombuffer(body[_HEADER.size : weights_at], _PER_LATENT)
    quantiser = Quantiser(*(latents[field].copy() for field in Quantiser._fields))
    weights = np.frombuffer(body[weights_at:frame_at], "<f2").astype(np.float32)
    in_range = all((np.abs(values) <= _MAX_FEATURE).all() for values in (quantiser.offsets, quantiser.scales))
    _require(in_range and bool(np.isfinite(weights).all()), "a weight or a scale is out of range")

    gaps, *contexts = streams.decompress(body[frame_at:], [vertices - 1, *counts], _WIDTHS)
    folded = np.concatenate(contexts)
    _require(folded.max() <= 510, "a feature is out of range")
    residuals = Residuals((folded >> 1 ^ -(folded & 1)).astype(np.int32), np.array(counts, np.int64))
    distances = np.append(0, np.cumsum(gaps + 1))
    return Stored(tone, lattice, decoder, torch.from_numpy(weights), quantiser, distances, residuals)


def _check_sizes(lattice: Lattice, tone: Tone, decoder: Decoder) -> None:
    _require(min(lattice) > 0 and lattice.width * lattice.height <= MAX_PIXELS, "its picture's size is impossible")
    _require(lattice.columns <= 4 * lattice.width and lattice.rows <= 4 * lattice.height, "its lattice is too fine")
    _require(tone.bits in (8, 16, 32) and 1 <= tone.channels <= 4, "its kind of sample is unknown")
    _require(tone.opaque <= tone.has_alpha, "its alpha flag is unknown")
    _require(0 < tone.white < np.inf and -_MAX_LAW < tone.low < tone.high < _MAX_LAW, "its tone curve is impossible")
    sizes_known = 1 <= decoder.latents <= 7 and decoder.width in (16, 32, 64, 128) and 1 <= decoder.layers <= 4
    _require(sizes_known, "its decoder's size is impossible")


def _texture(stored: Stored) -> Texture:
    points = hilbert.points_at(stored.distances)
    inside = stored.distances[-1] < 1 << 32 and tuple(points.max(0)) == stored.lattice.extent
    _require(inside, "its vertices do not span the picture")
    mesh = Mesh(torch.from_numpy(points))
    codes = restore(mesh, stored.quantiser.steps(mesh), stored.residuals)
    if codes is None:
        raise ValueError("its features do not match its mesh")
    return Texture(stored.lattice, mesh, stored.quantiser.features(codes), stored.decoder, stored.weights)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
