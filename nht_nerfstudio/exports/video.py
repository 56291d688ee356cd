"""Writing frames as a video, or as a folder of pictures."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from PIL import Image
from torch import Tensor

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.locks import writing, writing_alone

# This is the code of the matrix in ITU-T H.273.
_BT601 = 6


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".mp4", "") and not path.is_dir():
        raise InputError(f"--output cannot be {path}. Give an .mp4 file, or a folder for PNG pictures.")


def write_frames(path: Path, frames: Iterable[Tensor], rate: float) -> None:
    """Writes frames [H, W, 3], from 0 to 1, to an .mp4 file at `rate` frames a second, or to a folder as PNGs."""
    pictures = ((255 * frame).round().byte().cpu().numpy() for frame in frames)
    if path.suffix.lower() == ".mp4":
        with writing_alone(path, wait=False):
            _write_video(path, pictures, rate)
        return
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
    with writing_alone(path, wait=False):
        for number, picture in enumerate(pictures):
            with whole_file(path / f"{number:05d}.png") as file:
                Image.fromarray(picture).save(file, "png", compress_level=1)


def _write_video(path: Path, pictures: Iterator[np.ndarray], rate: float) -> None:
    with whole_file(path) as file, av.open(file, "w", "mp4") as video:
        frame_rate = Fraction(rate).limit_denominator(1001)
        stream = video.add_stream("libx264", frame_rate, {"crf": "18", "preset": "fast"})
        encoder = stream.codec_context
        for number, picture in enumerate(pictures):
            padded = _padded_to_even_sides(picture)
            if number == 0:
                encoder.height, encoder.width, _ = padded.shape
                encoder.pix_fmt = "yuv420p"
                # FFmpeg converts with BT.601's matrix, and a player takes untagged HD video for BT.709.
                encoder.colorspace = _BT601
            video.mux(stream.encode(av.VideoFrame.from_ndarray(padded, "rgb24")))
        # Encoding nothing flushes the frames that the encoder still holds.
        video.mux(stream.encode())


def _padded_to_even_sides(picture: np.ndarray) -> np.ndarray:
    """H.264 players need an even width and height."""
    height, width, _ = picture.shape
    return np.pad(picture, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
