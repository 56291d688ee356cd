"""Writing a file or a folder so that it is either whole or not there."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from nht_nerfstudio.locks import lock_file, writing, writing_alone


@contextmanager
def whole_file(path: Path, staging: Path | None = None) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` once it is complete and on the disk.

    Until then it lies in the folder `staging`, which is by default the folder of `path`. A second writer waits.
    """
    partial = (staging or path.parent) / f".{path.name}.partial"
    with writing_alone(path, place=partial.parent), writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Yields a hidden folder whose contents become those of `path` once they are complete.

    `path` must be vacant, which only a caller within `writing_alone` can be sure of. If it exists it is kept, since
    it may be a mount point or the working directory.
    What a killed process has left for the same path is cleared away.
    """
    path = path.resolve()
    exists = path.is_dir()
    place = path if exists else path.parent
    partial = place / f".{path.name}.{secrets.token_hex(4)}.partial"
    with writing_alone(path), writing(path):
        for stale in _partial_folders(path, place):
            shutil.rmtree(stale, ignore_errors=True)
        partial.mkdir(parents=True)
        try:
            yield partial
            if exists:
                for entry in sorted(partial.iterdir()):
                    entry.rename(path / entry.name)
            else:
                partial.rename(path)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def is_vacant(path: Path) -> bool:
    """Tells whether `whole_folder` can write there without losing anything."""
    path = path.resolve()
    with writing(path):
        if not path.is_dir():
            return not path.exists()
        return set(path.iterdir()) <= {lock_file(path), *_partial_folders(path, path)}


def _partial_folders(path: Path, place: Path) -> set[Path]:
    return set(place.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"))
