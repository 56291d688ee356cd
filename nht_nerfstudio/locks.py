"""One writer at a time for a file or a folder, among all processes.

The system holds the lock, so a killed process frees it. The hidden lock file is there only while it is held, since it
lies among the user's own files. That is why this is not filelock, whose files stay.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nht_nerfstudio.console import StatusLine
from nht_nerfstudio.errors import InputError

_SECONDS_BETWEEN_TRIES = 0.1
_held: set[tuple[int, Path]] = set()


@contextmanager
def writing_alone(path: Path, wait: bool = True, place: Path | None = None) -> Iterator[None]:
    """Keeps every other process and thread out of such a block for the same path. Blocks may be nested.

    Args:
        path: The file or folder that is to be written.
        wait: Whether to wait for another writer. Otherwise there is an InputError.
        place: The folder for the lock file, if it is not the one that `lock_file` names.
    """
    holder = threading.get_ident(), Path(os.path.realpath(path))
    if holder in _held:
        yield
        return
    status = StatusLine()
    with writing(path):
        while (descriptor := _acquire(lock := lock_file(path, place))) is None:
            if not wait:
                raise InputError(f"Another process is writing {path}. Wait until it has ended, or give another name.")
            status.show(f"Waiting for another process, which is writing {path}.")
            time.sleep(_SECONDS_BETWEEN_TRIES)
    status.clear()
    _held.add(holder)
    try:
        yield
    finally:
        _held.remove(holder)
        _release(lock, descriptor)


def lock_file(path: Path, place: Path | None = None) -> Path:
    """A folder that exists has its lock within, since it may be a mount point in a place that cannot be written."""
    if place is None and path.is_dir():
        return path / ".writing.lock"
    return (place or path.parent) / f".{path.name}.lock"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Reports the system's refusal to write as a mistake that the user can mend."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path} cannot be written: {reason}. Make room, or choose another place.") from None


def _acquire(lock: Path) -> int | None:
    """Returns the descriptor of the locked file, or None if another writer has it."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        if not _try_to_lock(descriptor):
            os.close(descriptor)
            return None
        # The last holder may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _try_to_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # Some network file systems have no locks, and must still be written to.
    return True


def _release(lock: Path, descriptor: int) -> None:
    # Windows removes no file that is open. Elsewhere it must go while it is still locked.
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
