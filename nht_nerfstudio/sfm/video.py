"""Decoding a video, one frame at a time, into pixels as a player would show them."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from av.sidedata.sidedata import Type as SideDataType

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.sfm.hdr import HLG, PQ, tone_mapped

# A playlist is a "video" too, and would have FFmpeg open other files and addresses.
_OPEN_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpegts,mpeg,flv,ogg,asf,mxf,yuv4mpegpipe"}
_THUMBNAIL_SIDE = 480
# A video that ends before this share of the duration that it states has been cut short.
_WHOLE_SHARE = 0.9


class Video:
    """Frames are counted and never timed, so a variable frame rate makes no difference."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_damaged = False
        with self._open() as container:
            stream = self._stream(container)
            seconds = (container.duration or 0) / av.time_base
            self.expected_frames = stream.frames or round(seconds * (stream.average_rate or 30))
            """The number of frames that the header suggests, which may be wrong or 0."""
            self._pixel_aspect = stream.sample_aspect_ratio or Fraction(1)

    def frames(self) -> Iterator[av.VideoFrame]:
        """Yields every frame that can be decoded. `is_damaged` then tells whether there were others."""
        with self._open() as container:
            stream = self._stream(container)
            stream.thread_type = "AUTO"
            end = 0
            try:
                for packet in container.demux(stream):
                    end = max(end, (packet.pts or 0) + (packet.duration or 0) - (stream.start_time or 0))
                    self.is_damaged |= packet.is_corrupt
                    try:
                        yield from packet.decode()
                    except av.FFmpegError:
                        self.is_damaged = True
            except av.FFmpegError:
                self.is_damaged = True
            finally:
                # This waits for the decoder's threads without the GIL, which closing would hold. They need it to log,
                # which older torchvisions turn on.
                stream.codec_context.flush_buffers()
            self.is_damaged |= 0 < end < _WHOLE_SHARE * (stream.duration or 0)

    def pixels(self, frame: av.VideoFrame) -> np.ndarray:
        """Returns [H, W, 3] uint8 with square pixels, upright, and tone-mapped if the video is HDR."""
        if frame.color_trc in (HLG, PQ):
            pixels = tone_mapped(frame.to_ndarray(format="rgb48le"), frame.color_trc)
        else:
            pixels = frame.to_ndarray(format="rgb24")
        if self._pixel_aspect != 1:
            size = round(frame.width * self._pixel_aspect), frame.height
            pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_CUBIC)
        return np.ascontiguousarray(_as_displayed(pixels, frame))

    def _open(self) -> av.container.InputContainer:
        try:
            # The prefix keeps a colon in the name from being read as a protocol.
            return av.open(f"file:{self.path}", options=_OPEN_OPTIONS, metadata_errors="replace")
        except av.FFmpegError as error:
            raise InputError(
                f"{self.path} cannot be read as a video ({error.strerror}). Give a whole MP4, MOV, MKV or WebM file, "
                "a folder of photos, or a zip."
            ) from None

    def _stream(self, container: av.container.InputContainer) -> av.VideoStream:
        """Returns the largest video stream. A file may also hold a preview or a cover picture."""
        streams = [stream for stream in container.streams.video if stream.codec_context is not None]
        streams = [stream for stream in streams if not stream.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            raise InputError(f"{self.path} has no video in it that can be decoded. Convert it to H.264 or HEVC.")
        return max(streams, key=lambda stream: stream.width * stream.height)


def thumbnail(frame: av.VideoFrame) -> np.ndarray:
    """Returns a small grey [h, w] uint8 copy of a frame."""
    scale = min(1.0, _THUMBNAIL_SIDE / max(frame.width, frame.height))
    width = max(1, round(frame.width * scale))
    height = max(1, round(frame.height * scale))
    return np.ascontiguousarray(frame.to_ndarray(width=width, height=height, format="gray", interpolation="AREA"))


def _as_displayed(pixels: np.ndarray, frame: av.VideoFrame) -> np.ndarray:
    """Applies the quarter turns and the mirroring of the display matrix, which the decoder leaves to the player."""
    side_data = frame.side_data.get(SideDataType.DISPLAYMATRIX)
    if side_data is None:
        return pixels
    # The stored pixel (x, y) is shown at (a x + c y, b x + d y).
    (a, b), (c, d) = np.frombuffer(bytes(side_data), dtype=np.int32).reshape(3, 3)[:2, :2].tolist()
    if abs(b) > abs(a):
        pixels = pixels.transpose(1, 0, 2)
        a, d = c, b
    if a < 0:
        pixels = pixels[:, ::-1]
    if d < 0:
        pixels = pixels[::-1]
    return pixels
