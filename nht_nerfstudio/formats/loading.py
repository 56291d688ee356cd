"""Loading what torch.save wrote, without running code from the file, on any torch."""

import struct
from pathlib import Path
from typing import Any

import torch

from nht_nerfstudio.formats.tensor_files import FileFault, StoredTensor, torch_contents

# Before 2.6, a file can run code in spite of `weights_only` (CVE-2025-32434).
_TORCH_LOADS_SAFELY = torch.__version__ >= "2.6"
# Tensors can share a storage, and each is read by itself. So together they may be some times the size of their file.
_MOST_READ_PER_BYTE = 4
# torch's unpickler does not check what it reads, so damage shows as whichever error comes first.
_DAMAGED_PICKLE_ERRORS = (struct.error, LookupError, TypeError, AttributeError, AssertionError, OverflowError)


def load_tensors(path: Path) -> Any:
    """Returns the contents, on the CPU. Raises UnpicklingError if they are more than tensors and plain values."""
    if not _TORCH_LOADS_SAFELY:
        return _Reader(path).read(torch_contents(path, plain_only=True))
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except _DAMAGED_PICKLE_ERRORS as error:
        raise FileFault("it is cut off or damaged") from error


class _Reader:
    """Replaces each `StoredTensor` by its values. No tensor exists until the pickle has run to its end."""

    def __init__(self, path: Path) -> None:
        self._bytes_left = _MOST_READ_PER_BYTE * path.stat().st_size
        self._result_from_id: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        # A pickle can name one container many times over, so each is visited once.
        if id(value) not in self._result_from_id:
            self._result_from_id[id(value)] = self._converted(value)
        return self._result_from_id[id(value)]

    def _converted(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.read(item) for key, item in dict.items(value)}
        if isinstance(value, list | tuple):
            return type(value)(map(self.read, value))
        if not isinstance(value, StoredTensor):
            return value
        self._bytes_left -= value.extent * value.dtype.itemsize
        if self._bytes_left < 0:
            raise FileFault("it announces more tensors than it can hold")
        return value.read()
