"""A CRC-32 of the whole file, for the two containers that scenes are stored in. See docs/formats.md.

The checksum lies where other readers of the container pass over it. A file that has none still opens, so each check
also makes sure that no single changed byte can pass a file off as one that never had a checksum.
"""

import json
import os
import struct
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

from nht_nerfstudio.formats.entries import RecordError

_PREFIX = "crc32:"
_BLANK = f"{_PREFIX}00000000"
_CHUNK_BYTES = 1 << 20
_WRONG = "its checksum is wrong"

_METADATA_KEY = "checksum"
_SAFETENSORS_HEADER_SIZE = struct.Struct("<Q")
_SAFETENSORS_ALIGNMENT = 8

# A zip archive ends in a record of 22 bytes, whose last field is the length of the comment that follows it.
_ZIP_END_SIGNATURE = b"PK\x05\x06"
_ZIP_END_SIZE = 22
_ZIP_COMMENT_SIZE = struct.Struct("<H")
_NO_COMMENT = _ZIP_COMMENT_SIZE.pack(0)
_DOS_FOLDER_ATTRIBUTE = 0x10


def write_safetensors(file: BinaryIO, data: bytes) -> None:
    """Writes what `safetensors.torch.save` returned, with the checksum as the first entry of its metadata."""
    (header_size,) = _SAFETENSORS_HEADER_SIZE.unpack_from(data)
    header_end = _SAFETENSORS_HEADER_SIZE.size + header_size
    header = json.loads(data[_SAFETENSORS_HEADER_SIZE.size : header_end])
    # safetensors would put two entries in a random order, and a scene should always give the same bytes.
    header["__metadata__"] = {_METADATA_KEY: _BLANK, **header["__metadata__"]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _SAFETENSORS_ALIGNMENT)

    head = _SAFETENSORS_HEADER_SIZE.pack(len(text)) + text
    tensors = memoryview(data)[header_end:]
    crc = zlib.crc32(tensors, zlib.crc32(head))
    file.write(head.replace(_BLANK.encode(), _as_text(crc), 1))
    file.write(tensors)


def check_safetensors(file: BinaryIO, metadata: dict[str, str]) -> None:
    """Raises RecordError if the file, whose header safetensors has parsed, has a checksum that does not hold."""
    if _METADATA_KEY not in metadata:
        if any(value.startswith(_PREFIX) for value in metadata.values()):
            raise RecordError(_WRONG)
        return
    stored = metadata[_METADATA_KEY].encode()
    head = file.read(_SAFETENSORS_HEADER_SIZE.size)
    head += file.read(*_SAFETENSORS_HEADER_SIZE.unpack(head))
    crc = zlib.crc32(head.replace(stored, _BLANK.encode(), 1))
    crc = _crc_of_next(file, os.fstat(file.fileno()).st_size - len(head), crc)
    if stored != _as_text(crc):
        raise RecordError(_WRONG)


class ZipWriter:
    """Takes a zip archive that has no comment, as `torch.save` writes it. `finish` adds the checksum as its comment."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._crc = 0

    def write(self, data: bytes) -> int:
        self._crc = zlib.crc32(data, self._crc)
        return self._file.write(data)

    def flush(self) -> None:
        self._file.flush()

    def finish(self) -> None:
        self._file.seek(-len(_NO_COMMENT), os.SEEK_END)
        self._file.write(_zip_comment(self._crc))


def check_zip(path: Path) -> None:
    """Raises RecordError, or an error of zipfile's, if a checksum does not hold. `torch.load` looks at none of them."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - _ZIP_END_SIZE))
        end = file.read()
        if end.startswith(_ZIP_END_SIGNATURE) and end.endswith(_NO_COMMENT):
            check_zip_members(file)
            return
        file.seek(0)
        crc = _crc_of_next(file, size - len(_zip_comment(0)))
        if file.read() != _zip_comment(zlib.crc32(_NO_COMMENT, crc)):
            raise RecordError("it is cut off or damaged")


def check_zip_members(file: BinaryIO | Path) -> None:
    """Checks the CRC-32 that a zip archive has for each member's data. Those leave the archive's directory out."""
    with zipfile.ZipFile(file) as archive:
        # torch takes a member that is marked as a folder for read, and leaves its tensor uninitialised.
        is_marked = (member.external_attr & _DOS_FOLDER_ATTRIBUTE and member.file_size for member in archive.infolist())
        if any(is_marked):
            raise RecordError("its directory is damaged")
        try:
            if archive.testzip() is not None:
                raise RecordError(_WRONG)
        except zlib.error:
            raise RecordError(_WRONG) from None


def _zip_comment(crc: int) -> bytes:
    """Returns the comment with its length before it."""
    text = _as_text(crc)
    return _ZIP_COMMENT_SIZE.pack(len(text)) + text


def _as_text(crc: int) -> bytes:
    return f"{_PREFIX}{crc:08x}".encode()


def _crc_of_next(file: BinaryIO, count: int, crc: int = 0) -> int:
    """Carries a CRC-32 on over the file's next `count` bytes."""
    for start in range(0, count, _CHUNK_BYTES):
        crc = zlib.crc32(file.read(min(_CHUNK_BYTES, count - start)), crc)
    return crc
