"""Exporting a scene to a .nht file: as it is, or compressed."""

import io
from pathlib import Path

import torch

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions
from nht_nerfstudio.exports.size import room_in
from nht_nerfstudio.formats.chunks import CHUNK_SIZE
from nht_nerfstudio.formats.portable import write_nht_to
from nht_nerfstudio.formats.quantised import Quantised, finely_quantised
from nht_nerfstudio.reduction.sizing import compressed, usual_bytes
from nht_nerfstudio.scene.scene import Scene, drawable, subset

# The header has at most this many characters for each number of the coding.
_BYTES_PER_NUMBER = 24


def _write(scene: Scene, path: Path, options: ExportOptions) -> None:
    scene = drawable(scene)
    with whole_file(path) as file:
        if not options.compress and (options.size is None or _size_of(scene) <= options.size):
            write_nht_to(file, scene)
            return
        room = None
        if options.size is not None:
            empty = subset(scene, torch.arange(0))
            nothing = finely_quantised(empty.primitives, scene.appearance)
            numbers = 2 * len(nothing.units) + len(scene) // CHUNK_SIZE + 8
            room = room_in(path, options.size, _size_of(empty, nothing) + _BYTES_PER_NUMBER * numbers)
            if options.compress:
                room = min(room, usual_bytes(scene))
        write_nht_to(file, *compressed(scene, room))


def _size_of(scene: Scene, quantised: Quantised | None = None) -> int:
    file = io.BytesIO()
    write_nht_to(file, scene, quantised)
    return file.tell()


PORTABLE = Exporter(_write, flags=("compress", "background", "size"))
