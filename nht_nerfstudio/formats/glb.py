"""The container of a binary glTF 2.0 file: a JSON document, and one buffer that its arrays lie in."""

import json
import struct
from typing import Any, BinaryIO

import numpy as np

from nht_nerfstudio.errors import InputError

_HEADER = struct.Struct("<4sII")
_CHUNK_HEADER = struct.Struct("<I4s")
_MAX_BYTES = 2**32 - 1
_ALIGNMENT = 4
# These are OpenGL's numbers, which glTF uses.
_FLOAT = 5126
_UNSIGNED_INT = 5125
_ARRAY_BUFFER = 34962
_ELEMENT_ARRAY_BUFFER = 34963
_TYPE_FROM_COLUMNS = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4"}


class Glb:
    """Each method that adds something returns the index by which the document names it."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._buffer_views: list[dict[str, int]] = []
        self._accessors: list[dict[str, Any]] = []

    def add_bytes(self, data: bytes, **fields: int) -> int:
        offset = sum(map(len, self._parts))
        self._buffer_views.append({"buffer": 0, "byteOffset": offset, "byteLength": len(data), **fields})
        self._parts.append(data + bytes(-len(data) % _ALIGNMENT))
        return len(self._buffer_views) - 1

    def add_attribute(self, name: str, values: np.ndarray) -> int:
        """Adds a vertex attribute [N, columns] as float32."""
        values = values.astype("<f4")
        bounds = {"min": values.min(0).tolist(), "max": values.max(0).tolist()} if name == "POSITION" else {}
        return self._add_accessor(values, _FLOAT, _ARRAY_BUFFER, bounds)

    def add_faces(self, faces: np.ndarray) -> int:
        return self._add_accessor(faces.astype("<u4").reshape(-1, 1), _UNSIGNED_INT, _ELEMENT_ARRAY_BUFFER, {})

    def write(self, file: BinaryIO, document: dict[str, Any]) -> None:
        """Writes the file, whose one scene has all the document's nodes."""
        buffer_size = sum(map(len, self._parts))
        whole = {
            "asset": {"version": "2.0", "generator": "nht-nerfstudio"},
            "scene": 0,
            "scenes": [{"nodes": list(range(len(document["nodes"])))}],
            **document,
            "accessors": self._accessors,
            "bufferViews": self._buffer_views,
            "buffers": [{"byteLength": buffer_size}],
        }
        text = json.dumps(whole, separators=(",", ":")).encode()
        text += b" " * (-len(text) % _ALIGNMENT)
        file_size = _HEADER.size + 2 * _CHUNK_HEADER.size + len(text) + buffer_size
        if file_size > _MAX_BYTES:
            raise InputError("That would exceed the 4 GB of a .glb file. Give a --size, or export a .spz or .ply file.")
        file.write(_HEADER.pack(b"glTF", 2, file_size))
        file.write(_CHUNK_HEADER.pack(len(text), b"JSON") + text)
        file.write(_CHUNK_HEADER.pack(buffer_size, b"BIN\0"))
        file.writelines(self._parts)

    def _add_accessor(self, values: np.ndarray, component: int, target: int, fields: dict[str, Any]) -> int:
        count, columns = values.shape
        view = self.add_bytes(values.tobytes(), target=target)
        self._accessors.append(
            {
                "bufferView": view,
                "componentType": component,
                "count": count,
                "type": _TYPE_FROM_COLUMNS[columns],
                **fields,
            }
        )
        return len(self._accessors) - 1


def quaternion_of(rotation: np.ndarray) -> list[float]:
    """Returns a node's rotation: x, y, z and w."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(rotation).as_quat().tolist()
