"""Decoding a video, one frame at a time, into pixels as a player would show them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
import cv2
import numpy as np
from av.sidedata.sidedata import Type as SideDataType
from av.video.reformatter import Colorspace

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.colour import Colours, in_srgb
from nht_nerfstudio.media.formats import DEMUXERS

_THUMBNAIL_SIDE = 480
_USUAL_RATE = 30
# A video that ends before this share of the duration that it states has been cut short.
_WHOLE_SHARE = 0.9
# This is the code for "unspecified" in ITU-T H.273.
_UNTAGGED = 2
# FFmpeg's own decoders of VP8 and VP9 drop the alpha that WebM keeps beside the frames.
_DECODERS_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# Before 19, PyAV refuses a file whose tags are not UTF-8, unless it gets this argument. 19 has no such argument.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
_MATROSKA_SEGMENT = re.compile(rb"\x18\x53\x80\x67\x01(.{7})", re.DOTALL)


class Video:
    """One stream of a file. Frames are chosen by count and never by time, so the frame rate makes no difference."""

    def __init__(self, path: Path, number: int = 0) -> None:
        """`number` counts the file's streams from the largest."""
        self.path = path
        self.number = number
        self.is_damaged = False
        with self._open() as container:
            streams = self._streams(container)
            stream = streams[number]
            self.stream_sizes = [(other.codec_context.width, other.codec_context.height) for other in streams]
            self.seconds = _stated_seconds(container, stream)
            """The duration that the header states, or 0."""
            self._rate = float(stream.average_rate or _USUAL_RATE)
            self.expected_frames = stream.frames or round(self.seconds * self._rate)
            """The number of frames that the header suggests, which may be wrong or 0."""
            self._start = float((stream.start_time or 0) * (stream.time_base or 0))
            self._pixel_aspect = stream.sample_aspect_ratio or Fraction(1)

    def frames(self) -> Iterator[av.VideoFrame]:
        """Yields every frame that can be decoded. `is_damaged` then tells whether there were others."""
        with self._open() as container:
            stream = self._streams(container)[self.number]
            decoder = _decoder(stream)
            decoder.thread_type = "AUTO"
            end = 0
            try:
                for packet in container.demux(stream):
                    end = max(end, (packet.pts or packet.dts or 0) + (packet.duration or 0) - (stream.start_time or 0))
                    self.is_damaged |= packet.is_corrupt
                    try:
                        for frame in decoder.decode(packet):
                            self.is_damaged |= frame.is_corrupt
                            yield frame
                    except av.FFmpegError:
                        self.is_damaged = True
            except av.FFmpegError:
                self.is_damaged = True
            finally:
                # This waits for the decoder's threads without the GIL, which closing would hold. They need it to log,
                # which older torchvisions turn on.
                decoder.flush_buffers()
            ends_early = 0 < end * (stream.time_base or 0) + 1 / self._rate < _WHOLE_SHARE * self.seconds
            self.is_damaged |= (end > 0 and ends_early) or _lacks_its_end(self.path, container.format.name)

    def time_of(self, frame: av.VideoFrame, index: int) -> float:
        """Returns the seconds at which a player shows the frame of that index."""
        return index / self._rate if frame.time is None else max(0.0, frame.time - self._start)

    def pixels(self, frame: av.VideoFrame) -> np.ndarray:
        """Returns [H, W, 3] uint8 sRGB with square pixels, upright. A clip with alpha has it in a fourth channel."""
        colours = Colours(frame.color_primaries, frame.color_trc)
        has_alpha = any(component.is_alpha for component in frame.format.components)
        layout = ("rgb24", "rgba", "rgb48le", "rgba64le")[2 * colours.is_hdr + has_alpha]
        pixels = in_srgb(frame.to_ndarray(format=layout, src_colorspace=_assumed_matrix(frame, colours)), colours)
        if has_alpha and pixels[..., 3].min() == 255:
            pixels = pixels[..., :3]
        if self._pixel_aspect != 1:
            size = round(frame.width * self._pixel_aspect), frame.height
            pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_CUBIC)
        return np.ascontiguousarray(_as_displayed(pixels, frame))

    def _open(self) -> av.container.InputContainer:
        try:
            # The prefix keeps a colon in the name from being read as a protocol.
            return av.open(f"file:{self.path}", options={"format_whitelist": DEMUXERS}, **_ANY_TAGS)
        except av.FFmpegError as error:
            if _lacks_its_index(self.path):
                raise InputError(
                    f"{self.path} is cut short, and lacks the index at its end without which no frame can be read. "
                    "Copy it again. If the camera stopped while it recorded, a tool such as untrunc may mend it."
                ) from None
            raise InputError(
                f"{self.path} cannot be read as a video ({error.strerror}). Give a whole MP4, MOV, MKV or WebM file, "
                "a folder of photos, or a zip."
            ) from None

    def _streams(self, container: av.container.InputContainer) -> list[av.VideoStream]:
        """Returns the video streams, the largest first. A cover picture is none."""
        streams = [stream for stream in container.streams.video if stream.codec_context is not None]
        streams = [stream for stream in streams if not stream.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            raise InputError(f"{self.path} has no video in it that can be decoded. Convert it to H.264 or HEVC.")
        return sorted(streams, key=lambda stream: -stream.codec_context.width * stream.codec_context.height)


def thumbnail(frame: av.VideoFrame) -> np.ndarray:
    """Returns a small grey [h, w] uint8 copy of a frame."""
    scale = min(1.0, _THUMBNAIL_SIDE / max(frame.width, frame.height))
    width = max(1, round(frame.width * scale))
    height = max(1, round(frame.height * scale))
    return np.ascontiguousarray(frame.to_ndarray(width=width, height=height, format="gray", interpolation="AREA"))


def _decoder(stream: av.VideoStream) -> av.VideoCodecContext:
    has_alpha = any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())
    name = _DECODERS_WITH_ALPHA.get(stream.codec_context.name)
    if has_alpha and name is not None and name in av.codecs_available:
        return cast(av.VideoCodecContext, av.CodecContext.create(name, "r"))
    return stream.codec_context


def _assumed_matrix(frame: av.VideoFrame, colours: Colours) -> str | None:
    """FFmpeg takes all untagged video for BT.601. Players take it for BT.709 if it is high definition."""
    if frame.colorspace != _UNTAGGED or frame.format.is_rgb:
        return None
    shorter_side, longer_side = sorted((frame.width, frame.height))
    if colours.is_hdr and hasattr(Colorspace, "BT2020"):
        return "BT2020"
    return "ITU709" if longer_side >= 1280 or shorter_side > 576 else None


def _stated_seconds(container: av.container.InputContainer, stream: av.VideoStream) -> float:
    """The file's own duration is the last resort, since its sound may last longer than its pictures."""
    if container.format.name == "avi" and stream.frames:  # FFmpeg shortens the duration of a cut file to fit.
        return float(stream.frames * (stream.time_base or 0))
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    if tagged := re.fullmatch(r"(\d+):(\d+):(\d+(?:\.\d+)?)", stream.metadata.get("DURATION", "")):
        start = float((stream.start_time or 0) * (stream.time_base or 0))
        return 3600 * int(tagged[1]) + 60 * int(tagged[2]) + float(tagged[3]) - start
    return (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0.0


def _lacks_its_end(path: Path, demuxer: str) -> bool:
    """Tells whether the file is shorter than its container says, or ends within a packet."""
    with reading(path), path.open("rb") as file:
        head = file.read(256)
        size = path.stat().st_size
    if demuxer == "mpegts":
        return bool(size % (188 if head.startswith(b"G") else 192))
    if demuxer == "avi":
        return size < 8 + int.from_bytes(head[4:8], "little")
    # A stream that was recorded live has all ones for its size.
    if "matroska" in demuxer and (segment := _MATROSKA_SEGMENT.search(head)) and segment[1] != b"\xff" * 7:
        return size < segment.end() + int.from_bytes(segment[1], "big")
    return False


def _lacks_its_index(path: Path) -> bool:
    """Walks through the boxes of an MP4 or MOV file, and tells whether they end with frames and no index."""
    kinds: set[bytes] = set()
    with suppress(OSError, OverflowError, ValueError), path.open("rb") as file:
        while len(head := file.read(16)) == 16 and len(kinds) < 16:
            kinds.add(head[4:8])
            size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big")
            if size < 8:
                break
            file.seek(size - 16, 1)
    return b"mdat" in kinds and b"moov" not in kinds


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
