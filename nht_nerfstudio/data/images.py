"""Photos and masks, in any usual file form, as arrays at a camera's size."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image

from nht_nerfstudio.errors import InputError

# The EXIF orientations that swap width and height, and the operation that sets each upright.
_QUARTER_TURNS = {
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, struct.error, Image.DecompressionBombError)


def read_photo(path: Path, width: int, height: int) -> np.ndarray:
    """uint8 [height, width, 3], or 4 with straight alpha if the file has transparency."""
    with _open(path) as image:
        pixels = _decode(_oriented(path, image, width, height))
    if pixels.dtype == np.uint16:
        pixels = ((pixels.astype(np.uint32) + 128) // 257).astype(np.uint8)
    if pixels.shape[:2] == (height, width):
        return pixels
    if pixels.shape[2] == 3:
        return _resize(pixels, width, height)
    # Colour counts in proportion to its alpha, so that whatever lies under alpha 0 stays out.
    weighted = pixels.astype(np.uint16)
    weighted[..., :3] *= pixels[..., 3:]
    weighted[..., 3] *= 255
    mean = _resize(weighted, width, height).astype(np.float32)
    mean[..., :3] *= 255 / np.maximum(mean[..., 3:], 1)
    mean[..., 3] /= 255
    return np.rint(mean).clip(0, 255).astype(np.uint8)


def read_mask(path: Path, width: int, height: int) -> np.ndarray:
    """bool [height, width], true where the photo counts. A pixel that covers any masked pixel is masked."""
    with _open(path) as image:
        lossy = image.format in ("JPEG", "MPO")
        pixels = _decode(_oriented(path, image, width, height))
    full = np.iinfo(pixels.dtype).max
    in_alpha = pixels.shape[2] == 4 and pixels[..., 3].min() < full
    levels = pixels[..., 3] if in_alpha else np.maximum(np.maximum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])
    # Black and white masks have soft edges and compression noise. Dark ones hold labels, such as 0 and 1.
    keep = levels > (full // 2 if lossy or levels.max() > full // 2 else 0)
    if keep.shape == (height, width):
        return keep
    return _resize((~keep).astype(np.float32), width, height) < 1e-4


def fitted_size(path: Path, width: int, height: int) -> tuple[int, int]:
    """The file's width and height, turned as its camera of the given size sees it. Reads the header alone."""
    with _open(path) as image:
        return (image.height, image.width) if _needs_turn(path, image, width, height) else image.size


def plain_size(path: Path) -> tuple[int, int]:
    """The width and height of a photo whose camera states none. Reads the header alone."""
    with _open(path) as image:
        if _orientation(image) in _QUARTER_TURNS and image.width != image.height:
            raise InputError(
                f"{path} has an EXIF rotation, and the capture does not say which way up its camera is. "
                'Add the image size that the poses were made for, as "w" and "h".'
            )
        return image.size


@contextmanager
def _open(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            if image.mode == "F":
                raise InputError(f"{path} has floating-point pixels. Convert it to an 8-bit or 16-bit sRGB image.")
            yield image
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Put the file there, or remove its entry from the capture.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be read as an image ({error}). Replace it with a whole JPEG, PNG or TIFF file."
        ) from None


def _orientation(image: Image.Image) -> int:
    # Pillow decodes a whole PNG to look for EXIF data after the pixels; the base class reads only the header's.
    exif = Image.Image.getexif(image) if image.format == "PNG" else image.getexif()
    return exif.get(ExifTags.Base.Orientation, 1)


def _needs_turn(path: Path, image: Image.Image, width: int, height: int) -> bool:
    """Whether the camera sees the image a quarter turn from the way that it decodes. Raises if neither way fits."""
    as_decoded = abs(image.width * height - image.height * width)
    turned = abs(image.height * height - image.width * width)
    turn = turned < as_decoded and _orientation(image) in _QUARTER_TURNS
    # Resizing may have rounded each side of the smaller of the two by a pixel.
    if (turned if turn else as_decoded) > max(width + height, image.width + image.height):
        raise InputError(
            f"{path} is {image.width}x{image.height}, which is not the shape of its {width}x{height} camera. "
            "Use the images that the poses were made for: they may be resized, but not cropped or rotated."
        )
    return turn


def _oriented(path: Path, image: Image.Image, width: int, height: int) -> Image.Image:
    if not _needs_turn(path, image, width, height):
        return image
    orientation = _orientation(image)
    if image.format == "TIFF":  # Pillow sets a TIFF upright by itself, so the turn leads back to the stored pixels.
        orientation = {6: 8, 8: 6}.get(orientation, orientation)
    return image.transpose(_QUARTER_TURNS[orientation])


def _decode(image: Image.Image) -> np.ndarray:
    """[H, W, 3 or 4]: uint16 for deep grey, which Pillow would clip on conversion, and otherwise uint8."""
    if not image.mode.startswith("I"):
        has_alpha = image.mode in ("RGBA", "RGBa", "LA", "PA") or "transparency" in image.info
        return np.array(image.convert("RGBA" if has_alpha else "RGB"))
    grey = np.asarray(image)
    if grey.min() < 0 or grey.max() > 65535:
        raise ValueError("its values do not fit in 16 bits")
    channels = [grey] * 3
    if "transparency" in image.info:
        channels.append(np.where(grey == image.info["transparency"], 0, 65535))
    return np.stack(channels, axis=-1).astype(np.uint16)


def _resize(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Each new pixel is the mean of the area that it covers."""
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)
