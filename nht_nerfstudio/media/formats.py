"""Which files are photos or videos. A file's first bytes decide, and its name only where they say nothing."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

Format = Literal["PNG", "JPEG", "TIFF", "WEBP", "BMP", "PPM", "HEIF", "AVIF", "EXR", "RGBE", "RAW", "VIDEO"]

# Where one photo is there in several formats, the earliest of these is read.
SUFFIXES: dict[Format, tuple[str, ...]] = {
    "PNG": (".png",),
    "JPEG": (".jpg", ".jpeg"),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "BMP": (".bmp",),
    "PPM": (".ppm", ".pgm", ".pnm"),
    "HEIF": (".heic", ".heif", ".hif"),
    "AVIF": (".avif",),
    "EXR": (".exr",),
    "RGBE": (".hdr",),
    "RAW": (".dng", ".arw", ".cr2", ".cr3", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw"),
    "VIDEO": (".mp4", ".mov", ".mkv", ".webm", ".m4v", ".avi", ".mts", ".m2ts", ".3gp", ".mpg", ".mpeg"),
}
# FFmpeg may open these containers alone. A playlist is a "video" too, and would have it open other files and addresses.
DEMUXERS = "mov,matroska,avi,mpegts,mpeg,flv,ogg,asf,mxf,yuv4mpegpipe,ivf,h264,hevc"

_HEAD_BYTES = 1024
# The first pattern that matches the start of a file counts. None stands for sound in a container that videos use too.
_SIGNATURES: tuple[tuple[bytes, Format | None], ...] = (
    (rb"\x89PNG", "PNG"),
    (rb"\xff\xd8\xff", "JPEG"),
    (rb"II\*\0....CR|IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|II\x1a\0\0\0HEAPCCDR|\0MRM|....ftypcrx ", "RAW"),
    (rb"II[*+]\0|MM\0[*+]", "TIFF"),
    (rb"RIFF....WEBP", "WEBP"),
    (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "BMP"),
    (rb"P[1-6]\s+(#[^\n]*\n\s*)*\d+\s+\d+\s", "PPM"),
    (rb"v/1\x01", "EXR"),
    (rb"#\?(RADIANCE|RGBE)", "RGBE"),
    (rb"....ftyp(avif|mif1....(....){0,4}avif)", "AVIF"),
    (rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)", "HEIF"),
    (rb"....ftypM4[ABP] ", None),
    (rb"....(ftyp|moov|mdat|styp)|\0\0..(wide|free|skip)|\x1aE\xdf\xa3|RIFF....AVI |FLV\x01|DKIF|YUV4MPEG2", "VIDEO"),
    (rb"OggS.{24,40}theora|\x30\x26\xb2\x75\x8e\x66\xcf\x11|\x06\x0e\x2b\x34\x02\x05", "VIDEO"),
    # These are MPEG's transport streams, with and without time codes, its program stream, and bare H.264 and HEVC.
    (rb"(?=.{0,188}\0)((G.{187}){4}|(....G.{187}){4})|\0\0\x01\xba|\0\0\0\x01([\x27\x67\x09]|[\x40\x46]\x01)", "VIDEO"),
)
_DNG_VERSION = 50706
_SENSOR_PHOTOMETRICS = (32803, 34892)


def format_of(path: Path) -> Format | None:
    """A file that is named like a photo or a video and is neither counts as one, so that its damage gets reported."""
    named = next((name for name, suffixes in SUFFIXES.items() if path.suffix.lower() in suffixes), None)
    head = b""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    for pattern, found in _SIGNATURES:
        if re.match(pattern, head, re.DOTALL):
            return "RAW" if found == "TIFF" and (named == "RAW" or _holds_sensor_data(path)) else found
    return named


def is_photo(path: Path) -> bool:
    return format_of(path) not in (None, "VIDEO")


def _holds_sensor_data(path: Path) -> bool:
    """Most RAW files are TIFF files whose first picture is a preview."""
    import tifffile

    with suppress(Exception), tifffile.TiffFile(path) as file:  # Damage raises nearly any type, and shows on decoding.
        first = file.pages.first
        pages = [first, *(first.pages or ())]
        return _DNG_VERSION in first.tags or any(page.keyframe.photometric in _SENSOR_PHOTOMETRICS for page in pages)
    return False
