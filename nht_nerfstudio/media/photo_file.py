"""A photo of any format: what its header says, and its pixels as 8-bit sRGB."""

import re
import struct
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.colour import ADOBE_RGB, Colours, in_srgb, shown, through_profile
from nht_nerfstudio.media.exif import Tags
from nht_nerfstudio.media.formats import Format, format_of

MAX_PIXELS = 16_384**2
# Pillow takes a phone's photo of 200 megapixels for an attack.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)

_MAX_SIDE = 65_500  # A JPEG file holds no more.
_HEAD_BYTES = 1 << 16
_RAW_HEAD_BYTES = 1 << 20
# Cameras leave about a stop of room above paper white.
_RAW_GAIN = 2.0
# The primaries and the transfer function follow these marks: PNG's chunk, AVIF's box, and the tag of an ICC profile.
_CODE_POINTS = {"PNG": rb"\0\0\0\x04cICP(.)(.)", "AVIF": rb"colrnclx\0(.)\0(.)", "ICC": rb"cicp\0\0\0\0(.)(.)"}


class PhotoFile(NamedTuple):
    path: Path
    format: Format | None
    size: tuple[int, int]
    """The width and height of `pixels`."""
    orientation: int
    """The EXIF orientation of the stored pixels. Those of a TIFF are set upright as they are decoded."""
    tags: Tags
    colours: Colours
    decode: Callable[[], np.ndarray]
    """Returns [H, W, 3 or 4] uint8 or uint16, in `colours` and with straight alpha."""

    def pixels(self) -> np.ndarray:
        """Returns [H, W, 3] uint8 sRGB. If the file has transparency, a fourth channel holds straight alpha."""
        with decoding(self.path):
            return to_8_bits(in_srgb(self.decode(), self.colours))


def open_photo(path: Path, follow_colours: bool = True) -> PhotoFile:
    """Reads the header. Without `follow_colours`, what Pillow can read is taken for sRGB whatever it says."""
    file_format = format_of(path)
    with decoding(path):
        path.stat()
        if file_format == "HEIF":
            photo = _open_heif(path)
        elif file_format in ("RAW", "EXR", "RGBE"):
            photo = _open_light(path, file_format)
        else:
            photo = _open_with_pillow(path, file_format, follow_colours)
    _check_size(path, *photo.size)
    return photo


def _check_size(path: Path, width: int, height: int) -> None:
    if width * height > MAX_PIXELS or max(width, height) > _MAX_SIDE:
        raise InputError(
            f"{path} is {width}x{height}, and the most is 16,384 pixels squared, with {_MAX_SIDE:,} a side. Shrink it."
        )


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Reports a fault in an image as an InputError."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Put the file there, or remove its entry from the capture.") from None
    except Image.DecompressionBombError:
        raise InputError(f"{path} is too large: the most is 16,384 pixels squared. Shrink it.") from None
    except Exception as error:  # Each library has errors of its own, and a damaged file raises nearly any type.
        raise InputError(
            f"{path} cannot be read as an image ({error}). Replace it with a whole JPEG, PNG or TIFF file."
        ) from None


def to_8_bits(samples: np.ndarray) -> np.ndarray:
    if samples.dtype == np.uint16:
        return ((samples.astype(np.uint32) + 128) // 257).astype(np.uint8)
    return samples


def _open_with_pillow(path: Path, file_format: Format | None, follow_colours: bool) -> PhotoFile:
    with Image.open(path) as image:
        if image.mode == "F":
            raise InputError(f"{path} has floating-point pixels. Convert it to an 8-bit or 16-bit sRGB image.")
        # Pillow decodes a whole PNG to look for EXIF data after the pixels; the base class reads only the header's.
        tags = Tags(lambda: Image.Image.getexif(image) if file_format == "PNG" else image.getexif())
        size = image.size
        profile = image.info.get("icc_profile") if follow_colours else None
    colours = _stated_colours(path, file_format, profile, tags) if follow_colours else Colours()

    def decode() -> np.ndarray:
        if colours.is_hdr and file_format in ("PNG", "AVIF") and (deep := _deep_colour(path, file_format)) is not None:
            return deep
        with Image.open(path) as image:
            if image.mode == "CMYK" and profile and (rgb := through_profile(np.asarray(image), profile)) is not None:
                return rgb
            return _samples(image)

    return PhotoFile(path, file_format, size, tags.orientation, tags, colours, decode)


def _stated_colours(path: Path, file_format: Format | None, profile: bytes | None, tags: Tags) -> Colours:
    profile = profile if isinstance(profile, bytes) else None
    found = re.search(_CODE_POINTS["ICC"], profile or b"", re.DOTALL)
    if file_format in _CODE_POINTS:
        with path.open("rb") as file:
            header = re.split(b"IDAT|mdat", file.read(_HEAD_BYTES))[0]
        found = re.search(_CODE_POINTS[file_format], header, re.DOTALL) or found
    if found:
        return Colours(ord(found[1]), ord(found[2]), profile)
    # A camera that is set to Adobe RGB embeds no profile.
    return Colours(primaries=ADOBE_RGB if tags.text("InteropIndex") == "R03" else 1, profile=profile)


def _deep_colour(path: Path, file_format: Format) -> np.ndarray | None:
    """Pillow has only 8 bits of colour, in which HDR shows bands."""
    data = path.read_bytes()
    samples = imagecodecs.png_decode(data) if file_format == "PNG" else imagecodecs.avif_decode(data, index=0)
    if samples.dtype != np.uint16 or samples.ndim != 3 or samples.shape[2] < 3:
        return None
    if file_format == "AVIF":
        (flags,) = struct.unpack_from("6xB", data, data.index(b"av1C"))
        samples <<= 4 if flags & 0x20 else 6  # The flag tells 12 bits from 10.
    return samples


def _samples(image: Image.Image) -> np.ndarray:
    """16-bit grey comes as uint16, because Pillow would clip it on conversion."""
    if not image.mode.startswith("I"):
        has_alpha = image.has_transparency_data
        mode = "RGBA" if has_alpha else "RGB"
        return np.array(image if image.mode == mode else image.convert(mode))
    grey = np.asarray(image)
    if grey.min() < 0 or grey.max() > 65535:
        raise ValueError("its values do not fit in 16 bits")
    channels = [grey] * 3
    if "transparency" in image.info:
        channels.append(np.where(grey == image.info["transparency"], 0, 65535))
    return np.stack(channels, axis=-1).astype(np.uint16)


def _open_heif(path: Path) -> PhotoFile:
    """The reader applies the rotation in the file's boxes, which its EXIF tags only repeat."""
    import pi_heif

    status = path.stat()
    if _crashes_heif_reader(path, status.st_size, status.st_mtime_ns):
        raise InputError(f"{path} has a damaged header. Copy it again.")
    heif = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    stated = heif.info.get("nclx_profile") or {}
    profile = heif.info.get("icc_profile")
    colours = Colours(stated.get("color_primaries", 1), stated.get("transfer_characteristics", 1), profile)
    tags = Tags.of_block(heif.info.get("exif"))
    return PhotoFile(path, "HEIF", heif.size, 1, tags, colours, lambda: _in_colour(np.array(heif)))


@cache
def _crashes_heif_reader(path: Path, *version: int) -> bool:
    """pi_heif ends the process at some damaged headers, so another process tries each version of a file first."""
    trial = [sys.executable, "-c", "import pi_heif, sys; pi_heif.open_heif(sys.argv[1])", str(path.absolute())]
    # Python would import from the working directory, which may be the user's data.
    status = subprocess.run(trial, capture_output=True, cwd=Path(__file__).parent).returncode
    return status not in (0, 1)  # 1 is an ordinary exception.


def _open_light(path: Path, file_format: Format) -> PhotoFile:
    from nht_nerfstudio.media import light

    if file_format == "RAW":
        with path.open("rb") as file:
            tags = Tags.of_block(file.read(_RAW_HEAD_BYTES))
        curve = shown(np.linspace(0, _RAW_GAIN, 1 << 16))
        size, orientation = light.raw_header(path)
        return PhotoFile(
            path, "RAW", size, orientation, tags, Colours(), lambda: _in_colour(curve[light.develop(path)[0]])
        )
    read = light.read_exr_frame if file_format == "EXR" else light.read_rgbe
    size = light.exr_size(path, "displayWindow") if file_format == "EXR" else light.rgbe_size(path)
    if file_format == "EXR":
        _check_size(path, *light.exr_size(path))
    return PhotoFile(path, file_format, size, 1, Tags(), Colours(), lambda: _shown_with_alpha(_in_colour(read(path))))


def _in_colour(samples: np.ndarray) -> np.ndarray:
    """Makes RGB of grey, and keeps any alpha."""
    samples = np.atleast_3d(samples)
    return samples if samples.shape[2] > 2 else samples[..., [0, 0, *range(samples.shape[2])]]


def _shown_with_alpha(premultiplied: np.ndarray) -> np.ndarray:
    alpha = np.nan_to_num(premultiplied[..., 3:].astype(np.float32)).clip(0, 1)
    if (alpha == 1).all():
        return shown(premultiplied[..., :3])
    return np.dstack([shown(premultiplied[..., :3] / alpha.clip(min=1e-3)), np.rint(255 * alpha).astype(np.uint8)])
