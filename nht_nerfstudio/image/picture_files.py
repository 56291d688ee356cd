"""Reading and writing single pictures at their full depth: any photo is read, and PNG, TIFF and EXR written."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import cv2
import imagecodecs
import numpy as np
import OpenEXR
import tifffile
from PIL import Image, JpegImagePlugin, PngImagePlugin

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.console import say
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.image.picture import Picture, check_size
from nht_nerfstudio.image.tone import Samples, Tone, as_light, for_display
from nht_nerfstudio.media import light
from nht_nerfstudio.media.colour import Colours, hdr_light, in_srgb
from nht_nerfstudio.media.exif import Tags, upright
from nht_nerfstudio.media.formats import Format, format_of
from nht_nerfstudio.media.photo_file import open_photo

WRITTEN_SUFFIXES = (".png", ".tif", ".tiff", ".exr")
_PLAIN_TIFFS = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
_PPM_HEADER = re.compile(rb"P[2356](?:(?:\s|#[^\n]*\n)+(\d+)){3}")


def read_picture(path: Path) -> Picture:
    """Reads a picture and turns it upright. Integers have straight alpha, and floats premultiplied alpha."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give the path of a picture.") from None
    file_format = format_of(path)
    if file_format == "VIDEO":
        raise InputError(f"{path} is a video. Give one picture.")
    read = _READERS.get(file_format, _read_raw)  # LibRaw knows more cameras than `format_of`.
    try:
        return _in_srgb(read(path), path) if file_format in ("PNG", "JPEG", "TIFF") else read(path)
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own, and a damaged file raises nearly any type.
        # LibRaw and OpenEXR print their own account of the error.
        detail = "" if read in (_read_raw, _read_exr) else f" ({error})"
        raise InputError(
            f"{path} cannot be read: it is damaged, or of an unknown kind{detail}. "
            "Give a whole PNG, TIFF, JPEG, HEIC, PPM, EXR or camera RAW file."
        ) from None


def write_picture(path: Path, samples: Samples, white: float = 1.0) -> None:
    """Writes the format that the suffix names. PNG and TIFF get linear light tone-mapped, with `white` brightest."""
    suffix = path.suffix.lower()
    with whole_file(path) as file:
        if suffix == ".exr":
            _write_exr(file, samples)
        elif suffix == ".png":
            _write_png(file, samples, white)
        else:
            _write_tiff(file, samples, white)


def _write_exr(file: BinaryIO, samples: Samples) -> None:
    tone = Tone.plain(samples)
    linear = samples if tone.linear else as_light(samples)
    names = next(names for names in light.EXR_CHANNELS if len(names) == tone.channels)
    channels = {name: np.ascontiguousarray(linear[..., index]) for index, name in enumerate(names)}
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    encoded = io.BytesIO()
    OpenEXR.File(header, channels).write(encoded)
    file.write(encoded.getbuffer())


def _write_png(file: BinaryIO, samples: Samples, white: float) -> None:
    if Tone.plain(samples).linear:
        samples = for_display(samples, white, 8)
    file.write(imagecodecs.png_encode(samples, level=3))


def _write_tiff(file: BinaryIO, samples: Samples, white: float) -> None:
    tone = Tone.plain(samples)
    deep = for_display(samples, white, 16) if tone.linear else samples * np.uint16(65535 // tone.full_scale)
    tifffile.imwrite(
        file,
        deep[..., 0] if tone.channels == 1 else deep,
        photometric="rgb" if tone.colours == 3 else "minisblack",
        planarconfig="contig" if tone.channels > 1 else None,
        extrasamples=["unassalpha"] if tone.has_alpha else [],
        compression="zlib",
        predictor=True,
        metadata=None,
    )


def _in_srgb(picture: Picture, path: Path) -> Picture:
    """The codec keeps no colour profile, so other colours than sRGB's would be shown wrongly."""
    try:
        photo = open_photo(path)
    except InputError:  # Pillow, which reads the profile, does not open every TIFF.
        return picture
    if photo.colours.is_srgb or picture.samples.shape[2] < 3 or picture.samples.dtype.kind == "f":
        return picture
    return _from_colours(picture, photo.colours, path)


def _from_colours(picture: Picture, colours: Colours, path: Path) -> Picture:
    """HDR becomes linear light."""
    samples = picture.samples
    if not colours.is_hdr:
        if not colours.is_srgb:
            say(f"The colours of {path} are converted to sRGB.")
        return picture._replace(samples=in_srgb(samples, colours))
    alpha = samples[..., 3:] / np.float32(Tone.plain(samples).full_scale)
    linear = hdr_light(samples[..., :3], colours)
    return picture._replace(samples=np.dstack([linear * alpha, alpha]) if alpha.size else linear)


def _read_photo(path: Path) -> Picture:
    photo = open_photo(path)
    check_size(*photo.size, str(path))
    return _from_colours(_upright(photo.decode(), photo.orientation, path), photo.colours, path)


def _read_ppm(path: Path) -> Picture:
    """Pillow cannot decode 16-bit colour, and OpenCV leaves a white level below 65535 as it is."""
    data = path.read_bytes()
    header = _PPM_HEADER.match(data)
    white = int(header[1]) if header else 1
    with Image.open(path) as image:
        check_size(image.width, image.height, str(path))
        if white <= 255:
            return Picture.of(_converted(image), str(path))
    levels = np.atleast_3d(np.asarray(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)))[..., ::-1]
    samples = np.rint(levels * (65535 / white)).clip(max=65535).astype(np.uint16)
    return Picture.of(samples, str(path))._replace(depth=white.bit_length())


def _read_png(path: Path) -> Picture:
    with PngImagePlugin.PngImageFile(path) as image:
        check_size(image.width, image.height, str(path))
        orientation = Tags(image.getexif).orientation
    # Pillow cannot decode 16-bit colour.
    return _upright(imagecodecs.png_decode(path.read_bytes()), orientation, path)


def _read_jpeg(path: Path) -> Picture:
    with JpegImagePlugin.JpegImageFile(path) as image:
        check_size(image.width, image.height, str(path))
        return _upright(_converted(image), Tags(image.getexif).orientation, path)


def _read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        check_size(page.imagewidth, page.imagelength, str(path))
        inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        if not (inverted or page.photometric in _PLAIN_TIFFS) or page.dtype == bool:
            # Pillow knows palettes and inks, and sets a TIFF upright by itself.
            with Image.open(path) as image:
                return Picture.of(_converted(image), str(path))
        array = page.asarray()
        if page.axes == "SYX":
            array = np.moveaxis(array, 0, -1)
        picture = _upright(array, page.tags.valueof("Orientation", 1), path)

    samples = picture.samples
    tone = Tone.plain(samples)
    if not tone.linear and page.bitspersample < tone.bits:
        samples[:] = np.rint(samples * (tone.full_scale / (2**page.bitspersample - 1)))
    if inverted:
        samples[..., 0] = tone.full_scale - samples[..., 0]
    if tone.has_alpha:
        colours = samples[..., :-1]
        alpha = samples[..., -1:]
        if tone.linear and tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples:
            colours *= alpha
        if not tone.linear and tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
            colours[:] = np.rint(colours / alpha.clip(1) * tone.full_scale).clip(0, tone.full_scale)
    return picture._replace(depth=page.bitspersample)


def _read_exr(path: Path) -> Picture:
    check_size(*light.exr_size(path), str(path))
    return Picture.of(light.read_exr(path), str(path))


def _read_rgbe(path: Path) -> Picture:
    return Picture.of(light.read_rgbe(path), str(path))


def _read_raw(path: Path) -> Picture:
    """The sensor's white level becomes 1."""
    _, orientation = light.raw_header(path)
    linear, depth = light.develop(path)
    return _upright(linear / np.float32(65535), orientation, path)._replace(depth=depth, white=1.0)


def _converted(image: Image.Image) -> Samples:
    """Expands single bits, palettes and inks to grey, RGB or RGBA."""
    if image.mode in ("1", "L"):
        mode = "L"
    elif image.mode in ("PA", "RGBA"):
        mode = "RGBA"
    else:
        mode = "RGB"
    return np.array(image.convert(mode))


def _upright(array: Samples, orientation: int, path: Path) -> Picture:
    return Picture.of(upright(array, orientation), str(path))


_READERS: dict[Format | None, Callable[[Path], Picture]] = {
    "PNG": _read_png,
    "JPEG": _read_jpeg,
    "TIFF": _read_tiff,
    "PPM": _read_ppm,
    "EXR": _read_exr,
    "RGBE": _read_rgbe,
    "WEBP": _read_photo,
    "BMP": _read_photo,
    "HEIF": _read_photo,
    "AVIF": _read_photo,
}
