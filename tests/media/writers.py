"""Photos in other colour spaces and formats, made from the standards' own numbers."""

import struct
import subprocess

import imagecodecs
import imageio_ffmpeg
import numpy as np
import tifffile

COLOURS = np.array([(30, 30, 30), (120, 120, 120), (180, 50, 45), (60, 160, 70), (50, 70, 190)], dtype=np.uint8)
PATCHES = COLOURS[None].repeat(32, 0).repeat(32, 1)

_P3_FROM_SRGB = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
_BT2020_FROM_SRGB = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
_SRGB_FROM_XYZ = np.array([[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.2040, 1.0570]])


def ffmpeg(*arguments):
    subprocess.run([imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *map(str, arguments)], check=True)


def _light(pixels):
    return ((pixels / 255 + 0.055) / 1.055) ** 2.4


def display_p3(pixels):
    """Returns the same colours in Display P3's primaries, and a profile that says so."""
    curve = _light(np.linspace(0, 255, 256)).astype(np.float32)
    primaries = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
    profile = imagecodecs.cms_profile("rgb", whitepoint=(0.3127, 0.329), primaries=primaries, transferfunction=curve)
    signal = 1.055 * (_light(pixels) @ _P3_FROM_SRGB.T) ** (1 / 2.4) - 0.055
    return np.rint(255 * signal).astype(np.uint8), profile


def pq_signal(pixels):
    """Returns 16 bits of BT.2100 PQ, with white at 203 cd/m²."""
    powers = ((pixels / 255) ** 2.4 @ _BT2020_FROM_SRGB.T * 203 / 10_000) ** (2610 / 16384)
    return np.rint(65535 * ((3424 + 2413 * 32 * powers) / (4096 + 2392 * 32 * powers)) ** (2523 / 32)).astype(np.uint16)


def write_dng(path, pixels, orientation=1):
    """The sensor has a Bayer filter with sRGB's primaries, and white fills half of its range."""
    rows, columns = np.indices(pixels.shape[:2])
    mosaic = np.rint(32767 * _light(pixels)[rows, columns, rows % 2 + columns % 2]).astype(np.uint16)
    matrix = [part for value in _SRGB_FROM_XYZ.flat for part in (round(10_000 * value), 10_000)]
    tags = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50717, "I", 1, 65535),
        (50721, "2i", 9, matrix),
        (50728, "2I", 3, (1, 1) * 3),
    ]
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)


def exif_block(orientation, gps):
    """Each tag is given as its TIFF type, its count and its bytes."""

    def directory(entries, start):
        table, values = struct.pack("<H", len(entries)), b""
        for tag, (kind, count, data) in sorted(entries.items()):
            if len(data) > 4:
                data, values = struct.pack("<I", start + 6 + 12 * len(entries) + len(values)), values + data
            table += struct.pack("<HHI4s", tag, kind, count, data)
        return table + bytes(4) + values

    first = directory({0x112: orientation, 0x8825: (4, 1, struct.pack("<I", 38))}, 8)
    return b"Exif\0\0II*\0" + struct.pack("<I", 8) + first + directory(gps, 38)
