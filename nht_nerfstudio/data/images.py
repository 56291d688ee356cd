"""Photos and masks, in any usual file form, as arrays at a camera's size."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.exif import QUARTER_TURNS, upright
from nht_nerfstudio.media.photo_file import PhotoFile, decoding, open_photo

_OPPOSITE_TURNS = {6: 8, 8: 6}


def read_photo(path: Path, width: int, height: int, follow_colours: bool = True) -> np.ndarray:
    """Returns [height, width, 3] uint8 sRGB. If the file has transparency, a fourth channel holds straight alpha.

    Without `follow_colours`, the file's values are taken for sRGB whatever its profile says.
    """
    photo = open_photo(path, follow_colours)
    turn = _turn(photo, width, height)
    pixels = upright(photo.pixels(), turn)
    if pixels.shape[:2] == (height, width):
        return pixels
    if _has_alpha(pixels):
        return _resize_premultiplied(pixels, width, height)
    return _resize(pixels, width, height)


def read_mask(path: Path, width: int, height: int, inverted: bool = False) -> np.ndarray:
    """Returns [height, width] bool, true where the photo counts. A pixel that covers any masked pixel is masked.

    An inverted mask is read as instant-ngp reads it: whatever is not black is masked.
    """
    mask = open_photo(path, follow_colours=False)
    lossy = mask.format == "JPEG"
    with decoding(path):
        pixels = upright(mask.decode(), _turn(mask, width, height))
    white = np.iinfo(pixels.dtype).max
    if _has_alpha(pixels) and pixels[..., 3].min() < white and not inverted:
        levels = pixels[..., 3]
    else:
        levels = np.maximum(np.maximum(pixels[..., 0], pixels[..., 1]), pixels[..., 2])
    # Black and white masks have soft edges and compression noise. Dark ones hold labels, such as 0 and 1.
    holds_labels = not lossy and (inverted or levels.max() <= white // 2)
    threshold = 0 if holds_labels else white // 2
    keep = levels <= threshold if inverted else levels > threshold
    if keep.shape == (height, width):
        return keep
    masked_share = _resize((~keep).astype(np.float32), width, height)
    return masked_share < 1e-4


def looks_like_mask(path: Path) -> bool:
    """Tells whether an image is black and white with few pixels between, as a mask is and a photo is not."""
    try:
        with decoding(path):
            whole = open_photo(path, follow_colours=False).decode()
    except InputError:
        return False
    pixels = cv2.resize(whole, (64, 64), interpolation=cv2.INTER_NEAREST_EXACT)
    colours = pixels[..., :3] / np.iinfo(whole.dtype).max
    is_grey = np.ptp(colours, axis=-1).max() < 0.02
    return bool(is_grey and (np.abs(colours - 0.5) > 0.45).mean() > 0.95)


def fitted_size(path: Path, width: int, height: int) -> tuple[int, int]:
    """Returns the file's width and height, turned as a camera of the given size sees it. Only the header is read."""
    photo = open_photo(path)
    return photo.size if _turn(photo, width, height) == 1 else photo.size[::-1]


def plain_size(path: Path) -> tuple[int, int]:
    """Returns the width and height of a photo whose camera states none. Only the header is read."""
    photo = open_photo(path)
    if photo.orientation in QUARTER_TURNS and photo.size[0] != photo.size[1]:
        raise InputError(
            f"{path} has an EXIF rotation, and the capture does not say which way up its camera is. "
            'Add the image size that the poses were made for, as "w" and "h".'
        )
    return photo.size


def stored_size(path: Path) -> tuple[int, int]:
    """Returns the width and height of the pixels as they are stored, whatever EXIF says. Only the header is read."""
    photo = open_photo(path)
    is_set_upright = photo.format == "TIFF" and photo.orientation in QUARTER_TURNS
    return photo.size[::-1] if is_set_upright else photo.size


@contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    """Opens an image whose values are no colours, such as depths. A fault in the file is an InputError."""
    with decoding(path), Image.open(path) as image:
        yield image


def _turn(photo: PhotoFile, width: int, height: int) -> int:
    """Returns the EXIF orientation that gives the pixels their camera's shape. Raises if neither way fits."""
    photo_width, photo_height = photo.size
    # The aspect ratios are compared by cross-multiplying them.
    mismatch_as_decoded = abs(photo_width * height - photo_height * width)
    mismatch_turned = abs(photo_height * height - photo_width * width)
    turn = mismatch_turned < mismatch_as_decoded and photo.orientation in QUARTER_TURNS
    mismatch = mismatch_turned if turn else mismatch_as_decoded
    # Resizing may have rounded each side of the smaller of the two by a pixel.
    if mismatch > max(width + height, photo_width + photo_height):
        raise InputError(
            f"{photo.path} is {photo_width}x{photo_height}, which is not the shape of its {width}x{height} camera. "
            "Use the images that the poses were made for: they may be resized, but not cropped or rotated."
        )
    if not turn:
        return 1
    # A TIFF is set upright as it is decoded, so the turn must lead back to the stored pixels.
    return _OPPOSITE_TURNS.get(photo.orientation, photo.orientation) if photo.format == "TIFF" else photo.orientation


def _has_alpha(pixels: np.ndarray) -> bool:
    return pixels.shape[2] == 4


def _resize(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Each new pixel is the mean of the area that it covers."""
    return cv2.resize(pixels, (width, height), interpolation=cv2.INTER_AREA)


def _resize_premultiplied(pixels: np.ndarray, width: int, height: int) -> np.ndarray:
    """Colour counts in proportion to its alpha, so that whatever lies under alpha 0 stays out."""
    premultiplied = pixels.astype(np.uint16)
    premultiplied[..., :3] *= pixels[..., 3:]
    premultiplied[..., 3] *= 255
    mean = _resize(premultiplied, width, height).astype(np.float32)
    mean[..., :3] *= 255 / np.maximum(mean[..., 3:], 1)
    mean[..., 3] /= 255
    return np.rint(mean).clip(0, 255).astype(np.uint8)
