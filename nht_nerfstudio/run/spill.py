"""Decoded photos that do not fit in memory, in a temporary file. Reading one back is far quicker than decoding it."""

import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError

# The file stops growing when the disk has only this many bytes free, so that the run can still save itself.
_BYTES_LEFT_FREE = 10e9


class Spilled(NamedTuple):
    """Where a tensor lies in the file."""

    offset: int
    shape: torch.Size
    dtype: torch.dtype


class SpillFile:
    """The file has no name, so it is gone when the process ends, however that happens. Any thread may read from it."""

    def __init__(self) -> None:
        self.folder = _folder_on_disk()
        self.nbytes = 0
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def write(self, tensor: Tensor) -> Spilled | None:
        """Returns None if there is no room for the tensor."""
        try:
            if shutil.disk_usage(self.folder).free - tensor.nbytes < _BYTES_LEFT_FREE:
                return None
            with self._lock:
                file = self._opened()
                file.seek(self.nbytes)
                if file.write(_bytes_of(tensor.contiguous())) != tensor.nbytes:
                    return None
        except OSError:
            return None
        self.nbytes += tensor.nbytes
        return Spilled(self.nbytes - tensor.nbytes, tensor.shape, tensor.dtype)

    def read(self, spilled: Spilled) -> Tensor:
        tensor = torch.empty(spilled.shape, dtype=spilled.dtype)
        with self._lock:
            file = self._opened()
            file.seek(spilled.offset)
            bytes_read = file.readinto(_bytes_of(tensor))  # type: ignore[attr-defined]
        if bytes_read != tensor.nbytes:
            raise InputError(f"The decoded photos in {self.folder} cannot be read back. Set TMPDIR to another disk.")
        return tensor

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.view(torch.uint8).flatten().numpy().data


def _folder_on_disk() -> Path:
    """Many systems keep /tmp in memory, but not /var/tmp."""
    if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return Path("/var/tmp")
    return Path(tempfile.gettempdir())
