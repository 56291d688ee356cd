"""Seed points from a PLY file."""

from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyParseError

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError

_COLOR_NAMES = (("red", "green", "blue"), ("r", "g", "b"), ("diffuse_red", "diffuse_green", "diffuse_blue"))


def read_ply_points(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Positions [P, 3] float64 and colours [P, 3] uint8, which are mid-grey if the file has none."""
    try:
        with reading(path):
            _check_counts(path)
            vertices = PlyData.read(str(path))["vertex"].data
        points = np.stack([vertices[axis] for axis in "xyz"], axis=1).astype(np.float64)
    except InputError:
        raise
    except (PlyParseError, KeyError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is not a whole PLY file of vertices with x, y and z ({error}). "
            "Export it again, or remove ply_file_path to train without it."
        ) from None
    names = next((names for names in _COLOR_NAMES if set(names) <= set(vertices.dtype.names)), None)
    if names is None:
        return points, np.full(points.shape, 128, dtype=np.uint8)
    stored = np.stack([vertices[name] for name in names], axis=1)
    colors = np.nan_to_num(stored.astype(np.float64))
    if stored.dtype.kind == "f" and colors.max(initial=0) <= 1:
        colors *= 255
    elif colors.max(initial=0) > 255:
        colors /= 257
    return points, np.rint(colors).clip(0, 255).astype(np.uint8)


def _check_counts(path: Path) -> None:
    """plyfile allocates what the header announces, so that must fit in the file."""
    with path.open("rb") as file:
        header = file.read(1 << 16).partition(b"end_header")[0]
    for words in map(bytes.split, header.splitlines()):
        if len(words) == 3 and words[0] == b"element" and not 0 <= int(words[2]) <= path.stat().st_size:
            raise ValueError(f"it is too short for the {int(words[2])} elements that it announces")
