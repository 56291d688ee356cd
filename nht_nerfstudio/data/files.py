"""Text and file names as other systems write them."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath

from nht_nerfstudio.errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp")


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
    """The text of a UTF-8, UTF-16 or UTF-32 file, with "\\n" line ends. Bytes that are not UTF-8 are kept, escaped."""
    with reading(path):
        data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding, errors="surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not whole {encoding} text. Save it again as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


class Folder:
    """Finds the files that a capture names, though case, separators, accents or the machine may have changed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def locate(self, name: str, suffixes: tuple[str, ...] = ()) -> Path:
        """The file of that name, or where it should be if there is none."""
        return self.find(name, suffixes) or self.root / name.replace("\\", "/")

    def find(self, name: str, suffixes: tuple[str, ...] = ()) -> Path | None:
        """The file of that name, as it is or with one of the suffixes added."""
        name = name.replace("\\", "/")
        with suppress(UnicodeError):  # File names are UTF-8 on disk even where the locale is not.
            name = os.fsdecode(name.encode("utf-8", errors="surrogateescape"))
        spellings = [name]
        if name.startswith("/") or PureWindowsPath(name).drive:
            parts = name.split("/")
            spellings += ["/".join(parts[start:]) for start in range(1, len(parts))]
        candidates = [spelling + suffix for spelling in spellings for suffix in ("", *suffixes)]
        for candidate in candidates:
            if _is_file(self.root / candidate):
                return self.root / candidate
        return next(filter(None, map(self._find_loosely, candidates)), None)

    def _find_loosely(self, name: str) -> Path | None:
        path = self.root
        for part in Path(name).parts:
            matches = [part] if part == ".." else self._listing(path).get(_folded(part), [])
            if part not in matches and len(matches) != 1:
                return None
            path /= part if part in matches else matches[0]
        return path if _is_file(path) else None

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for entry in folder.iterdir() if folder.is_dir() else ():
                listing.setdefault(_folded(entry.name), []).append(entry.name)
        return self._listings[folder]


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  (Path.is_file raises for a name that is too long)


def _folded(name: str) -> str:
    """A name without its case and Unicode form. Bytes that are not UTF-8 are taken as Windows-1252."""
    name = re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), name)
    return unicodedata.normalize("NFC", name).casefold()
