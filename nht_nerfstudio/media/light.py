"""Files that hold linear light: camera RAW, OpenEXR and Radiance's RGBE."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import OpenEXR
import rawpy

from nht_nerfstudio.errors import InputError

EXR_CHANNELS = ("RGBA", "RGB", "YA", "Y")
_RGBE_SIZE = re.compile(rb"^-Y\s*(\d{1,20})\s*\+X\s*(\d{1,20})", re.MULTILINE)
_RGBE_HEAD_BYTES = 1 << 16
_ORIENTATION_FROM_FLIP = {3: 3, 5: 8, 6: 6}


def raw_header(path: Path) -> tuple[tuple[int, int], int]:
    """Returns the width and height that `develop` gives, and the EXIF orientation."""
    with path.open("rb") as file, rawpy.RawPy() as raw:
        raw.open_buffer(file)
        return (raw.sizes.width, raw.sizes.height), _ORIENTATION_FROM_FLIP.get(raw.sizes.flip, 1)


def develop(path: Path) -> tuple[np.ndarray, int]:
    """Returns [H, W, 1 or 3] uint16 linear sRGB, as the sensor lies with the camera's white balance, and its bit depth.

    The sensor's white level becomes 65535, so that photos of one exposure stay alike.
    """
    with path.open("rb") as file, rawpy.imread(file) as raw:
        depth = int(raw.white_level).bit_length()
        light = raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True, user_flip=0)
    return light, depth


def exr_size(path: Path, window: str = "dataWindow") -> tuple[int, int]:
    (left, top), (right, bottom) = OpenEXR.File(str(path), header_only=True).header()[window]
    return int(right) - int(left) + 1, int(bottom) - int(top) + 1


def read_exr_frame(path: Path) -> np.ndarray:
    """Returns the display window, which is what the camera saw. The data may be less, or overscan. The rest is 0."""
    header = OpenEXR.File(str(path), header_only=True).header()
    left, top = (
        int(start) - int(origin)
        for start, origin in zip(header["dataWindow"][0], header["displayWindow"][0], strict=True)
    )
    width, height = exr_size(path, "displayWindow")
    data = read_exr(path)[max(0, -top) : max(0, height - top), max(0, -left) : max(0, width - left)]
    frame = np.zeros((height, width, data.shape[2]), data.dtype)
    frame[max(0, top) :, max(0, left) :][: data.shape[0], : data.shape[1]] = data
    return frame


def read_exr(path: Path) -> np.ndarray:
    """Returns [H, W, C] with one of `EXR_CHANNELS`. Alpha is premultiplied."""
    channels = OpenEXR.File(str(path), separate_channels=True).channels()
    layers = {name.rpartition(".")[0] for name in channels if name.endswith(".R")}
    # Among its passes, Blender calls the finished picture "Combined".
    layers = {layer for layer in layers if layer.endswith(".Combined")} or layers
    if len(layers) == 1 and not {"R", "Y"} & set(channels):
        (layer,) = layers
        channels = {name.removeprefix(f"{layer}."): channel for name, channel in channels.items()}
    names = next((names for names in EXR_CHANNELS if set(names) <= set(channels)), None)
    if names is None or "RY" in channels:
        raise InputError(f"{path} has the channels {', '.join(channels)}. Save it with R, G and B, or with Y alone.")
    return np.stack([channels[name].pixels for name in names], 2)


def rgbe_size(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        found = _RGBE_SIZE.search(file.read(_RGBE_HEAD_BYTES))
    if found is None:
        raise InputError(f"{path} has a damaged header, or its rows do not run from the top left. Save it again.")
    return int(found[2]), int(found[1])


def read_rgbe(path: Path) -> np.ndarray:
    """Returns [H, W, 3] float32."""
    return imagecodecs.rgbe_decode(path.read_bytes())
