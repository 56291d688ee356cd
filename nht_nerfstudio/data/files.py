"""Text and file names as other systems write them."""

import codecs
import os
import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.media.formats import SUFFIXES

# Where a capture names a file that is not there, one with such a suffix may stand in for it.
IMAGE_SUFFIXES = sum((SUFFIXES[name] for name in ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "PPM")), ())

_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Downscaled copies of a folder have names such as images_4, or images_4_png in gsplat.
_DOWNSCALED = re.compile(r"(?P<name>.*(?:images|masks?|rgb))_(?P<factor>[1-9]\d?)(?:_png)?", re.IGNORECASE)
# A capture's folder may be one with much else in it, so a search ends after this many files and folders.
_MAX_SEARCHED_ENTRIES = 200_000


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Reports the system's refusal to read a file as a mistake in the input."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read ({error.strerror}). Check that it exists and may be read."
        ) from None


def read_text(path: Path) -> str:
    """Reads UTF-8, UTF-16 or UTF-32 text, with any line ends. Bytes that are not UTF-8 are kept as surrogates."""
    with reading(path):
        data = path.read_bytes()
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding, errors="surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not whole {encoding} text. Save it again as UTF-8.") from None
    text = text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def files_below(root: Path, depth: int = 4) -> list[Path]:
    """Lists the files in a folder and down to `depth` levels of its subfolders, nearest first.

    Hidden files and a Mac's __MACOSX are passed over, and so are hidden folders but for RealityScan's image layers.
    """
    files: list[Path] = []
    visited = set()
    entries = 0
    queue = deque([(root, 0)])
    while queue and entries < _MAX_SEARCHED_ENTRIES:
        folder, level = queue.popleft()
        # A name from a capture may be no folder's, and a folder may be closed to the user.
        with suppress(OSError, ValueError), os.scandir(folder) as listing:
            if (real := os.path.realpath(folder)) in visited:
                continue
            visited.add(real)
            for entry in sorted(listing, key=lambda entry: entry.name):
                entries += 1
                if entry.name.startswith((".", "__MACOSX")) and entry.name not in (".geometry", ".mask"):
                    continue
                if _is_file(entry):
                    files.append(folder / entry.name)
                elif level < depth:
                    queue.append((folder / entry.name, level + 1))
    return files


def split_downscale(name: str) -> tuple[str, int]:
    """Returns ("images", 4) for the folder images_4, and a factor of 1 for a folder that is no downscaled copy."""
    match = _DOWNSCALED.fullmatch(name)
    return (match["name"], int(match["factor"])) if match else (name, 1)


def folded(name: str) -> str:
    """Removes a name's case and Unicode form."""
    return unicodedata.normalize("NFC", without_escaped_bytes(name)).casefold()


def without_escaped_bytes(text: str) -> str:
    """Takes the bytes that are not UTF-8 as Windows-1252."""
    return _ESCAPED_BYTE.sub(_as_windows_1252, text)


class Folder:
    """Finds the files that a capture names, though case, separators, accents or the machine may have changed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def locate(self, name: str, kept_parts: int = 1) -> Path:
        """Returns the file of that name, or the place where it should be if there is none.

        The name may start from a folder above this one, such as the one in which a converter ran. Its last
        `kept_parts` must be as they are.
        """
        parts = name.replace("\\", "/").split("/")
        tails = ("/".join(parts[start:]) for start in range(max(1, len(parts) - kept_parts + 1)))
        return next(filter(None, map(self.find, tails)), self.root / "/".join(parts))

    def find(self, name: str, suffixes: tuple[str, ...] = ()) -> Path | None:
        """Finds the file of that name, as it is or with one of the suffixes added. An exact match is preferred."""
        candidates = [spelling + suffix for spelling in _spellings(name) for suffix in ("", *suffixes)]
        for candidate in candidates:
            if _is_file(self.root / candidate):
                return self.root / candidate
        for candidate in candidates:
            if path := self._find_loosely(candidate):
                return path
        return None

    def _find_loosely(self, name: str) -> Path | None:
        """Ignores case and Unicode form in each part of the path, as long as that leaves only one choice."""
        path = self.root
        for part in Path(name).parts:
            matches = [part] if part == ".." else self._listing(path).get(folded(part), [])
            if part in matches:
                path /= part
            elif len(matches) == 1:
                path /= matches[0]
            else:
                return None
        return path if _is_file(path) else None

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        """Groups the names in a folder by their folded form."""
        if folder not in self._listings:
            listing: dict[str, list[str]] = {}
            if folder.is_dir():
                for entry in folder.iterdir():
                    listing.setdefault(folded(entry.name), []).append(entry.name)
            self._listings[folder] = listing
        return self._listings[folder]


def _encoding_of(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # UTF-16 with no byte order mark shows itself by the zero byte in its first character.
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"


def _spellings(name: str) -> list[str]:
    """Returns the name with forward slashes. An absolute path may be another machine's, so its tails follow it."""
    name = name.replace("\\", "/")
    # File names are UTF-8 on disk even where the locale is not.
    with suppress(UnicodeError):
        name = os.fsdecode(name.encode("utf-8", errors="surrogateescape"))
    spellings = [name]
    if name.startswith("/") or PureWindowsPath(name).drive:
        parts = name.split("/")
        spellings += ["/".join(parts[start:]) for start in range(1, len(parts))]
    return spellings


def _is_file(path: os.PathLike[str]) -> bool:
    # Path.is_file raises for a name that is too long.
    return os.path.isfile(path)  # noqa: PTH113


def _as_windows_1252(escaped: re.Match[str]) -> str:
    byte = ord(escaped.group()) & 0xFF
    return bytes([byte]).decode("cp1252", "replace")


def natural_order(path: Path) -> tuple[list[str], str]:
    """This key sorts the files of a folder with 9.jpg before 10.jpg."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return [part.zfill(20) if part.isdigit() else part for part in parts], path.name
