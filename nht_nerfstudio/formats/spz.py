"""Niantic's SPZ file of quantised splats (https://github.com/nianticlabs/spz), in version 3. See docs/formats.md.

More readers take version 3 than version 4, which has Zstandard in place of gzip.
"""

import gzip
import math
import struct
from typing import BinaryIO

import numpy as np
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.ellipsoid import unit_quats, without_largest

_MAGIC = b"NGSP"
_VERSION = 3
_SH_DEGREE = 3
# The fields are the magic, the version, the count, the degree, the positions' fractional bits, the flags and a spare.
_HEADER = struct.Struct("<4sIIBBBx")
# The one flag says that opacities make up for the dilation, as in Mip-Splatting. Ours do not.
_FLAGS = 0

_MAX_POSITION = 2**23 - 1
# Readers shift a 32-bit integer by the number of fractional bits.
_MAX_FRACTIONAL_BITS = 30
_MIN_LOG_SCALE = -10
_STEPS_PER_LOG_SCALE = 16
_MAX_LOG_SCALE = _MIN_LOG_SCALE + 255 / _STEPS_PER_LOG_SCALE
_BASE_COLOUR_GAIN = 0.15
_QUAT_MAGNITUDE_BITS = 9

# Splats count as spoilt if the file's limits or steps are at fault for more than this share of them.
_MAX_SPOILT_SHARE = 0.005
# A splat needs this many steps of position across its radius.
_MIN_STEPS_PER_RADIUS = 2


def write_spz(file: BinaryIO, splats: Primitives) -> None:
    """Writes Gaussians whose features are spherical harmonics up to degree 3. The axes are right, up and back."""
    splats = splats.to("cpu")
    fractional_bits = _fractional_bits(splats.means)
    parts = [
        _HEADER.pack(_MAGIC, _VERSION, len(splats.means), _SH_DEGREE, fractional_bits, _FLAGS),
        _fixed_point(splats.means, fractional_bits),
        _bytes(255 * splats.opacities.sigmoid()),
        _bytes(255 * (0.5 + _BASE_COLOUR_GAIN * splats.features[:, :3])),
        _bytes(_STEPS_PER_LOG_SCALE * (splats.scales - _MIN_LOG_SCALE)),
        _smallest_three(splats.quats),
        _bytes(128 + 128 * splats.features[:, 3:]),
    ]
    # With no name and no time in gzip's header, the same splats give the same bytes.
    with gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=file, mtime=0) as stream:
        for part in parts:
            stream.write(part)


def fits_spz(splats: Primitives) -> bool:
    """Tells whether the file's range of sizes and its steps of position suit the splats in their present units."""
    radii = splats.kind.radii(splats)
    position_step = 2.0 ** -_fractional_bits(splats.means)
    least = max(math.exp(_MIN_LOG_SCALE), _MIN_STEPS_PER_RADIUS * position_step)
    is_spoilt = (radii < least) | (radii > math.exp(_MAX_LOG_SCALE))
    is_in_reach = splats.means.abs().max() <= _MAX_POSITION * position_step
    return bool(is_in_reach and is_spoilt.float().mean() <= _MAX_SPOILT_SHARE)


def _fractional_bits(means: Tensor) -> int:
    """Returns the most bits after the binary point with which the furthest position still fits."""
    reach = max(float(means.abs().max()), 1e-30)
    return min(max(math.floor(math.log2(_MAX_POSITION / reach)), 0), _MAX_FRACTIONAL_BITS)


def _fixed_point(means: Tensor, fractional_bits: int) -> bytes:
    """Encodes each coordinate as a little-endian signed integer of 24 bits."""
    integers = (means.double() * 2**fractional_bits).round().clamp(-_MAX_POSITION, _MAX_POSITION)
    return integers.numpy().astype("<i4").reshape(-1, 1).view(np.uint8)[:, :3].tobytes()


def _bytes(values: Tensor) -> bytes:
    return values.round().clamp(0, 255).byte().numpy().tobytes()


def _smallest_three(quats: Tensor) -> bytes:
    """Encodes each rotation in 32 bits, as the index of its largest component and the three others.

    The order is x, y, z, w, from the highest bits down. The largest component is made positive, and each of the others
    has a sign bit and a magnitude of up to the root of a half.
    """
    others, packed = without_largest(unit_quats(quats).roll(-1, dims=1))

    top = 2**_QUAT_MAGNITUDE_BITS - 1
    magnitudes = (others.abs() * math.sqrt(2) * top).round().clamp(max=top).long()
    fields = (others < 0).long() << _QUAT_MAGNITUDE_BITS | magnitudes
    for field in fields.T:
        packed = packed << (_QUAT_MAGNITUDE_BITS + 1) | field
    return packed.numpy().astype("<u4").tobytes()
