"""What the readers of other programs' exports share. In each function, `where` names the place for an error message."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nht_nerfstudio.data.capture import Intrinsics
from nht_nerfstudio.data.files import files_below, read_text, reading, without_escaped_bytes
from nht_nerfstudio.errors import InputError

_HEAD_BYTES = 1 << 13
# A term may be dropped if it moves nothing by a pixel at the size that is trained, or by this share of the longer side.
_HARMLESS_SHIFT = 1e-3
# No size that is worth training hides more than this share.
_HOPELESS_SHIFT = 1e-2
_REMEDY = "Optimise the cameras again without it, or export undistorted photos in COLMAP's format."


def exported_files(path: Path, suffix: str) -> list[Path]:
    """Returns the file that the user named if it has the suffix, or else all such files in the folder."""
    files = files_below(path, depth=0) if path.is_dir() else [path]
    return [file for file in files if file.suffix.lower() == suffix]


def starts_with_text(file: Path, *words: str) -> bool:
    """Tells whether the start of a file has all these lower-case ASCII words, in any case and encoding."""
    with reading(file), file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES).replace(b"\0", b"").lower()
    return all(word.encode() in head for word in words)


def read_xml(file: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(without_escaped_bytes(read_text(file)).strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{file} is not whole XML ({error}). Export it again.") from None


def as_numbers(where: str, name: str, text: str | None, count: int) -> np.ndarray:
    """Returns the [count] numbers that a text lists, with spaces between them."""
    try:
        numbers = np.array([float(word) for word in (text or "").split()])
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) != count:
        wanted = "a number" if count == 1 else f"{count} numbers"
        found = "missing" if text is None else f"{text.strip()!r:.40}"
        raise InputError(f"{where}: {name} is {found}, but should be {wanted}. Export the cameras again.")
    return numbers


def without_terms(where: str, intrinsics: Intrinsics, shifts: Mapping[str, float]) -> tuple[Intrinsics, list[str]]:
    """Records the terms that nerfstudio's cameras lack, and returns a note for each.

    `shifts` has the most pixels that each moves by. Raises InputError if one is too large to drop at any size.
    """
    notes = []
    side = max(intrinsics.width, intrinsics.height)
    for name, shift in shifts.items():
        lack = f"{where}: nerfstudio's cameras have no {name}"
        if not abs(shift) <= max(1, _HOPELESS_SHIFT * side):
            raise InputError(f"{lack}, which here moves pixels by up to {abs(shift):.1f}. {_REMEDY}")
        if abs(shift) / side > intrinsics.dropped[1]:
            intrinsics = replace(intrinsics, dropped=(lack, abs(shift) / side))
        if shift:
            notes.append(f"{where}: leaving out {name}, which moves no pixel by more than {abs(shift):.2g}.")
    return intrinsics, notes


def check_dropped_term(intrinsics: Intrinsics) -> None:
    """Takes a camera at the size that is trained, and raises InputError if a term that it lacks would show."""
    lack, share = intrinsics.dropped
    shift = share * max(intrinsics.width, intrinsics.height)
    if shift > 1 and share > _HARMLESS_SHIFT:
        raise InputError(
            f"{lack}, which moves pixels by up to {shift:.1f} at {intrinsics.width}x{intrinsics.height}. {_REMEDY} "
            f"Or train smaller, with `nht-data --max-image-size {int(1 / share)}`."
        )
