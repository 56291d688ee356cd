"""The interface of an export."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from nht_nerfstudio.console import say
from nht_nerfstudio.exports.coordinates import Coordinates
from nht_nerfstudio.scene.scene import Scene


class ExportOptions(NamedTuple):
    """The keyword arguments of `nht_nerfstudio.export`. Each exporter reads those that apply to it."""

    compress: bool
    coordinates: Coordinates
    steps: int | None
    resolution: int | None
    faces: int | None
    size: int | None
    """The most bytes that the file may have."""


class Exporter(NamedTuple):
    """A kind of file that a scene can be written to."""

    write: Callable[[Scene, Path, ExportOptions], None]
    """Writes the file, which must appear whole or not at all."""
    flags: tuple[str, ...]
    """The flags of `nht export` that apply to this kind, out of those that do not apply to every kind."""


def say_if_head_is_lost(scene: Scene, path: Path) -> None:
    if scene.head is not None:
        say(f"{path.name} has no place for the semantic head. A .nht file keeps it.")
