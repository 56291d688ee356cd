"""Writing a scene to a file, of the kind that its name ends in."""

import os
from pathlib import Path

from nht_nerfstudio.console import warn
from nht_nerfstudio.errors import InputError, is_card_full
from nht_nerfstudio.exports.coordinates import Coordinates, check_coordinates
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions
from nht_nerfstudio.exports.mesh import GLB, OBJ, STL
from nht_nerfstudio.exports.page import PAGE
from nht_nerfstudio.exports.portable import PORTABLE
from nht_nerfstudio.exports.size import bytes_from
from nht_nerfstudio.exports.splats import GLTF, PLY, SOG, SPZ
from nht_nerfstudio.locks import writing_alone
from nht_nerfstudio.scene.scene import Scene, on_cpu

# A new export is a file in this folder that defines an `Exporter`, and an entry here.
EXPORTERS: dict[str, Exporter] = {
    ".nht": PORTABLE,
    ".ply": PLY,
    ".spz": SPZ,
    ".sog": SOG,
    ".obj": OBJ,
    ".glb": GLB,
    ".stl": STL,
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
    size: int | str | None = None,
    faces: int | None = None,
) -> None:
    """Writes the scene to a file, which appears whole or not at all.

    Args:
        scene: A scene from `load`, edited or not.
        path: A .nht file holds the scene as it is, and an .html file is a web page that draws it. A .ply, .spz or .sog
            file holds it baked to ordinary splats. An .obj or .glb file holds a textured mesh, and .stl a closed solid.
        compress: Make a .nht file about a quarter of the size, for a small loss.
        coordinates: The coordinates of splats or a mesh: the capture's own, or the scene's upright and centred ones.
        steps: The number of steps for which splats are trained. The default depends on the device.
        resolution: The number of a mesh's voxels between the cameras and what they see. By default the scene decides.
        splats: Make a .glb file hold baked splats, with KHR_gaussian_splatting, in place of a mesh.
        size: The largest that the file may be, in bytes or as a text such as "5MB". The scene is reduced to fit.
            A page is at most 25 MB by default. It does not apply to a mesh.
        faces: The most triangles that a mesh may have. The default is 100,000.
    """
    path = Path(path).expanduser()
    amounts = {"steps": steps, "resolution": resolution, "faces": faces, "size": bytes_from(size)}
    check_output(path, None, compress=bool(compress), splats=bool(splats), **amounts)
    check_coordinates(coordinates)
    options = ExportOptions(compress=compress, coordinates=coordinates, **amounts)
    # An export that waited its turn would replace the other one's file at once, so it is refused.
    with writing_alone(path, wait=False):
        write = _exporter_for(path, splats).write
        try:
            return write(scene, path, options)
        except RuntimeError as error:
            if not is_card_full(error):
                raise
        warn("The card has too little free memory for this export, so it starts again on the CPU.")
        write(on_cpu(scene), path, options)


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
