"""EXIF tags, of which any may be missing, damaged, or of another type than the standard gives it."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image

_FLIPPED_AXES_FROM_ORIENTATION = {2: (1,), 3: (0, 1), 4: (0,)}
QUARTER_TURNS = (5, 6, 7, 8)


class Location(NamedTuple):
    latitude: float
    longitude: float
    altitude: float | None
    """In metres. The others are in degrees."""


class Tags:
    """The tags by their names in `PIL.ExifTags`. They are only ever read, as Pillow cannot write odd ones back."""

    def __init__(self, read: Callable[[], Image.Exif] = Image.Exif) -> None:
        self._values: dict[str, Any] = {}
        # Damage raises nearly any type. It costs the tags in the damaged part, and never the photo.
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exif = read()
            for tag in list(exif):
                with suppress(Exception):
                    self._values[ExifTags.TAGS[tag]] = exif[tag]
            for part in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo, ExifTags.IFD.Interop):
                names = ExifTags.GPSTAGS if part == ExifTags.IFD.GPSInfo else ExifTags.TAGS
                with suppress(Exception):
                    self._values = {
                        names.get(tag, ""): value for tag, value in exif.get_ifd(part).items()
                    } | self._values

    @classmethod
    def of_block(cls, block: bytes | None) -> "Tags":
        """Reads an EXIF block, or the start of any file that has the structure of a TIFF."""

        def read() -> Image.Exif:
            exif = Image.Exif()
            exif.load(block or b"")
            return exif

        return cls(read)

    def text(self, name: str) -> str:
        value = self._values.get(name, "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")

    def numbers(self, name: str) -> list[float]:
        """Returns none for a tag that is missing or malformed."""
        value = self._values.get(name, ())
        if isinstance(value, bytes) and len(value) == 1:
            value = value[0]
        if isinstance(value, str | bytes):
            value = tuple(self.text(name).replace(",", " ").split())
        try:
            numbers = [float(part) for part in (value if isinstance(value, tuple) else [value])]
        except (TypeError, ValueError, ZeroDivisionError):
            return []
        return numbers if all(map(math.isfinite, numbers)) else []

    def number(self, name: str) -> float:
        """Returns 0 for a tag that is missing or malformed."""
        return next(iter(self.numbers(name)), 0.0)

    @property
    def orientation(self) -> int:
        number = self.number("Orientation")
        return int(number) if number in range(1, 9) else 1

    @property
    def location(self) -> Location | None:
        """A receiver that has no fix writes zeros, or says that its measurement is void."""
        latitude = self._degrees("GPSLatitude", negative="S")
        longitude = self._degrees("GPSLongitude", negative="W")
        if not (0 < abs(latitude) <= 90 and 0 < abs(longitude) <= 180) or self.text("GPSStatus") == "V":
            return None
        altitude = next(iter(self.numbers("GPSAltitude")), None)
        if altitude is not None and self.number("GPSAltitudeRef") == 1:
            altitude = -abs(altitude)
        return Location(latitude, longitude, altitude)

    def _degrees(self, name: str, negative: str) -> float:
        parts = self.numbers(name)[:3]
        degrees = sum(abs(part) / 60**place for place, part in enumerate(parts))
        is_negative = self.text(f"{name}Ref").upper().startswith(negative) or min(parts, default=0) < 0
        return -degrees if is_negative else degrees


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Applies an EXIF orientation to [H, W, ...]. Orientations 5 to 8 are 1 to 4 after a transposition."""
    if orientation in QUARTER_TURNS:
        pixels = pixels.swapaxes(0, 1)
        orientation -= 4
    return np.ascontiguousarray(np.flip(pixels, _FLIPPED_AXES_FROM_ORIENTATION.get(orientation, ())))
