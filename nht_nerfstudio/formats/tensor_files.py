"""Where the tensors lie in .npy and torch.save files, found without reading them and without running any of the file.

torch.load(weights_only=True) would not do: it refuses a checkpoint that has other objects beside its tensors, and it
reads a whole tensor or maps it, where training wants a few rows.
"""

import io
import math
import os
import pickle
import pickletools
import struct
import zipfile
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError

_STORAGES = {
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}
_NUMPY_FLOATS = {"<f2": torch.float16, "<f4": torch.float32, "<f8": torch.float64}
# Of a zip entry's local header, this reads the signature and the lengths of the name and the extra field.
_ZIP_ENTRY = struct.Struct("<4s22xHH")
_ZIP_SIGNATURE = b"PK\x03\x04"
_SMALL_SPAN_BYTES = 1 << 16  # For longer spans, the system's own reading ahead does as well.


class FileFault(ValueError):
    """Says what is wrong with a file. The caller adds its name and the remedy."""


class _ForeignObject(FileFault, pickle.UnpicklingError):
    """The file names a class or a function that has nothing to do with tensors."""


@dataclass(frozen=True)
class StoredTensor:
    """A tensor on disk. It holds no file open."""

    path: Path
    start: int
    """The first element lies so many bytes into the file."""
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """The strides count elements, not bytes."""

    def __setstate__(self, state: object) -> None:
        """A pickle could otherwise change the fields after they have been checked."""
        raise FileFault("its header is damaged")

    @property
    def extent(self) -> int:
        """The number of elements from the first to the last."""
        if 0 in self.shape:
            return 0
        return 1 + sum((size - 1) * stride for size, stride in zip(self.shape, self.strides, strict=True))

    def read(self) -> Tensor:
        return self.read_spans([0], self.extent).as_strided(self.shape, self.strides)

    def read_spans(self, firsts: Sequence[int], length: int) -> Tensor:
        """Returns [len(firsts), length]: the elements from each of `firsts` on."""
        size = length * self.dtype.itemsize
        starts = [self.start + first * self.dtype.itemsize for first in firsts]
        spans = torch.empty(len(starts), length, dtype=self.dtype)
        buffer = spans.flatten().view(torch.uint8).numpy().data
        scattered = len(starts) > 1 and size <= _SMALL_SPAN_BYTES and hasattr(os, "posix_fadvise")
        read = _read_scattered if scattered else _read_in_turn
        with reading(self.path), self.path.open("rb") as file:
            count = read(file, starts, size, buffer)
        if count < len(buffer):
            raise InputError(f"{self.path} has been cut short while in use. Restore it, and start again.")
        return spans


def _read_in_turn(file: BufferedReader, starts: list[int], size: int, buffer: memoryview) -> int:
    count = 0
    for start in starts:
        file.seek(start)
        count += file.readinto(buffer[count : count + size])
    return count


def _read_scattered(file: BufferedReader, starts: list[int], size: int, buffer: memoryview) -> int:
    """Announcing all spans first lets the disk fetch them at once, and nothing around them."""
    descriptor = file.fileno()
    for start in starts:
        os.posix_fadvise(descriptor, start, size, os.POSIX_FADV_WILLNEED)
    data = b"".join([os.pread(descriptor, size, start) for start in starts])
    buffer[: len(data)] = data
    return len(data)


def npy_contents(path: Path) -> StoredTensor:
    """Locates the floating-point array of a .npy file."""
    with reading(path), path.open("rb") as file:
        try:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
        except Exception:  # The header is parsed as a Python literal, which can fail in many ways.
            raise FileFault("it has no whole .npy header") from None
        start = file.tell()
        file_size = path.stat().st_size
    if dtype.str not in _NUMPY_FLOATS:
        raise FileFault(f"its values are {dtype}, not float16, float32 or float64")
    if fortran_order:
        strides = tuple(math.prod(shape[:axis]) for axis in range(len(shape)))
    else:
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return _checked(StoredTensor(path, start, _NUMPY_FLOATS[dtype.str], shape, strides), file_size)


def torch_contents(path: Path, plain_only: bool = False) -> object:
    """Returns what torch.save wrote, with a `StoredTensor` for each tensor.

    Any other class becomes an inert dict, or with `plain_only` raises UnpicklingError.
    """
    with reading(path), path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise FileFault("it was not written by torch.save of torch 1.6 or later")
        try:
            with zipfile.ZipFile(file) as archive:
                unpickler = _PlainUnpickler if plain_only else _Unpickler
                return unpickler(path, file, archive).load()
        except FileFault:
            raise
        except Exception:  # A damaged pickle can raise nearly any type.
            raise FileFault("it is cut short or damaged") from None


def _checked(tensor: StoredTensor, end: int) -> StoredTensor:
    """Returns the tensor, if its layout is valid and it ends by that byte."""
    if not all(type(n) is int and n >= 0 for n in (tensor.start, *tensor.shape, *tensor.strides)):
        raise FileFault("its header is damaged")
    if tensor.start + tensor.extent * tensor.dtype.itemsize > end:
        raise FileFault("it is cut short")
    return tensor


def _check_memo(pickled: bytes) -> None:
    """Python's unpickler grows its memo to any index that it is given, so four wrong bytes could take 64 GB."""
    for opcode, index, _ in pickletools.genops(pickled):
        if opcode.name.endswith("PUT") and int(index or 0) > len(pickled):
            raise FileFault("it is cut short or damaged")


class _Inert(dict):
    """Stands for every class and function that a pickle names. It keeps dict items, and drops all else."""

    __slots__ = ()

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__()

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __call__(self, *arguments: Any) -> "_Inert":
        return _Inert()

    def _drop(self, value: Any) -> None:
        pass

    __setstate__ = append = extend = add = _drop


class _Unpickler(pickle.Unpickler):
    """Imports nothing: all that the pickle can call is `_Inert` and the description of a tensor."""

    def __init__(self, path: Path, file: BinaryIO, archive: zipfile.ZipFile) -> None:
        self._path = path
        self._file = file
        self._archive = archive
        names = archive.namelist()
        self._root = names[0].partition("/")[0]
        if f"{self._root}/byteorder" in names and archive.read(f"{self._root}/byteorder") != b"little":
            raise FileFault("it is big-endian")
        if f"{self._root}/constants.pkl" in names:
            raise FileFault("it is a TorchScript program")
        with archive.open(f"{self._root}/data.pkl") as member:
            pickled = member.read(path.stat().st_size)  # torch.save compresses nothing, so no more can be genuine.
        _check_memo(pickled)
        super().__init__(io.BytesIO(pickled))

    def find_class(self, module: str, name: str) -> Any:
        # A pickle can set attributes on what it is given, so each function is a new one.
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, first, shape, strides, *_: self._tensor(storage, first, shape, strides)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        return _STORAGES.get(name, _Inert) if module == "torch" else _Inert

    def persistent_load(self, storage: Any) -> Any:
        return storage

    def _tensor(self, storage: Any, first: int, shape: Sequence[int], strides: Sequence[int]) -> StoredTensor | _Inert:
        _, dtype, key, *_ = storage
        if not isinstance(dtype, torch.dtype):
            return _Inert()
        entry = self._archive.getinfo(f"{self._root}/data/{key}")
        if entry.compress_type != zipfile.ZIP_STORED:
            raise FileFault("it has been compressed since torch.save wrote it")
        self._file.seek(entry.header_offset)
        signature, name_length, extra_length = _ZIP_ENTRY.unpack(self._file.read(_ZIP_ENTRY.size))
        if signature != _ZIP_SIGNATURE or first < 0:
            raise FileFault("its header is damaged")
        start = entry.header_offset + _ZIP_ENTRY.size + name_length + extra_length
        tensor = StoredTensor(self._path, start + first * dtype.itemsize, dtype, tuple(shape), tuple(strides))
        return _checked(tensor, min(start + entry.file_size, self._path.stat().st_size))


class _PlainUnpickler(_Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        found = super().find_class(module, name)
        if found is _Inert:
            raise _ForeignObject("it holds more than tensors and plain values")
        return found
