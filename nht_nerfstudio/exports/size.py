"""The limit on the size of an exported file."""

import math
import re
from pathlib import Path

from nht_nerfstudio.errors import InputError

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmg])(i?))?(b?)\s*", re.IGNORECASE)
# Fewer bytes than this for the primitives would give a picture of next to nothing.
_MIN_ROOM = 5000


def bytes_from(size: int | float | str | None) -> int | None:
    """Reads a number of bytes, or a text such as "5MB", "800 kB" or "1.5MiB". A megabyte is a million bytes."""
    if size is None:
        return None
    count = math.nan
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, binary, _ = match.groups()
        count = float(number) * (1024 if binary else 1000) ** (1 + "kmg".index(prefix.lower()) if prefix else 0)
    elif isinstance(size, int | float):
        count = size
    if not 1 <= count < math.inf:
        raise InputError(f"--size is {size}. Give a size such as 5MB or 800kB.")
    return round(count)


def room_in(path: Path, size: int, overhead: float) -> float:
    """Returns what a size leaves for the primitives, or raises InputError if that is too little."""
    if size - overhead < _MIN_ROOM:
        raise InputError(
            f"--size is {size:,} bytes, and {path.name} takes {overhead / 1000:.0f} kB without any primitive. "
            f"Give at least {math.ceil((overhead + _MIN_ROOM) / 1000)}kB."
        )
    return size - overhead
