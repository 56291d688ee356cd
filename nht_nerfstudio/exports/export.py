"""Writing a scene to a file, of the kind that its name ends in."""

import os
from pathlib import Path

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.exports.coordinates import Coordinates, check_coordinates
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions
from nht_nerfstudio.exports.mesh import MESH
from nht_nerfstudio.exports.page import PAGE
from nht_nerfstudio.exports.portable import PORTABLE
from nht_nerfstudio.exports.splats import GLTF, PLY, SPZ
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.scene.scene import Scene

# A new export is a file in this folder that defines an `Exporter`, and an entry here.
EXPORTERS: dict[str, Exporter] = {
    ".nht": PORTABLE,
    ".ply": PLY,
    ".spz": SPZ,
    ".obj": MESH,
    ".glb": MESH,
    ".html": PAGE,
}
# With --splats, these take the place of the entries above.
_WITH_SPLATS: dict[str, Exporter] = {".glb": GLTF}


def export(
    scene: Scene,
    path: str | os.PathLike[str],
    *,
    compress: bool = False,
    coordinates: Coordinates = "capture",
    steps: int | None = None,
    resolution: int | None = None,
    splats: bool = False,
) -> None:
    """Writes the scene to a file, which appears whole or not at all.

    Args:
        scene: A scene from `load`, edited or not.
        path: A .nht file holds the scene as it is, and an .html file is a web page that draws it. A .ply or .spz file
            holds it baked to ordinary splats, and an .obj or .glb file holds a coloured mesh of its surfaces.
        compress: Make a .nht file about half the size, for a small loss.
        coordinates: The coordinates of splats or a mesh: the capture's own, or the scene's upright and centred ones.
        steps: The number of steps for which splats are trained. The default depends on the device.
        resolution: The number of a mesh's voxels between the cameras and what they see. The default is 128.
        splats: Make a .glb file hold baked splats, with KHR_gaussian_splatting, in place of a mesh.
    """
    path = Path(path).expanduser()
    check_output(path, compress=bool(compress), steps=steps, resolution=resolution, splats=bool(splats))
    check_coordinates(coordinates)
    options = ExportOptions(compress=compress, coordinates=coordinates, steps=steps, resolution=resolution)
    # An export that waited its turn would replace the other one's file at once, so it is refused.
    with writing_alone(path, wait=False):
        _exporter_for(path, splats).write(scene, path, options)


def check_output(path: Path, source: Path | None = None, **flags: object) -> None:
    """Refuses a name of no known kind, a folder, the source itself, and flags that do not apply to the kind of file.

    A flag that is None or False counts as not given.
    """
    exporter = _exporter_for(path, bool(flags.get("splats")))
    # Unlike the methods of Path, the functions of os.path do not raise for a name that cannot exist.
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if source is not None and all(map(os.path.exists, (path, source))) and path.samefile(source):
        raise InputError(f"{path} is the source, which an export never overwrites. Give another name.")
    for name, value in flags.items():
        is_given = value is not None and value is not False
        if is_given and name not in exporter.flags:
            raise InputError(f"--{name} applies to {_kinds_that_take(name)}, not to {path}. Leave it out.")


def _exporter_for(path: Path, splats: bool) -> Exporter:
    exporters = EXPORTERS | _WITH_SPLATS if splats else EXPORTERS
    if path.suffix.lower() not in exporters:
        suffixes = _listed(list(exporters), "or")
        raise InputError(f"{path} is not a kind of file that a scene exports to. End it in {suffixes}.")
    return exporters[path.suffix.lower()]


def _kinds_that_take(flag: str) -> str:
    """Words the kinds of file that a flag applies to, such as ".obj files, and to .glb files without --splats"."""
    suffixes = [suffix for suffix, exporter in EXPORTERS.items() if flag in exporter.flags]
    kinds = [f"{_listed([suffix for suffix in suffixes if suffix not in _WITH_SPLATS], 'and')} files"]
    for suffix, exporter in _WITH_SPLATS.items():
        if flag in exporter.flags:
            kinds.append(f"{suffix} files of --splats")
        elif suffix in suffixes:
            kinds.append(f"{suffix} files without --splats")
    return ", and to ".join(kinds)


def _listed(words: list[str], conjunction: str) -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last
