"""`nht export`. Nothing heavy is imported until it runs."""

from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from nht_nerfstudio.cli.arguments import Source
from nht_nerfstudio.cli.edits import Edits
from nht_nerfstudio.console import say

_NO_EDITS = Edits()


def export(
    source: Source,
    output: Annotated[Path, tyro.conf.arg(metavar="OUTPUT")],
    /,
    compress: tyro.conf.FlagCreatePairsOff[bool] = False,
    coordinates: Literal["capture", "scene"] = "capture",
    steps: int | None = None,
    resolution: int | None = None,
    splats: tyro.conf.FlagCreatePairsOff[bool] = False,
    size: str | None = None,
    faces: int | None = None,
    edits: Annotated[Edits, tyro.conf.arg(name="")] = _NO_EDITS,
) -> None:
    """Write a scene, edited or not, as a portable file, as a web page, as ordinary splats or as a mesh.

    Args:
        source: The scene to read: a run's config.yml, a .nht file, or the authors' .pt or .ply.
        output: The file to write: .nht for the scene as it is, .html for a web page that draws it, .ply, .spz or
            .sog for splat viewers, .obj or .glb for a textured mesh, or .stl for a solid to print.
        compress: Make a .nht file about a quarter of the size, for a small loss.
        coordinates: The frame of the edits, splats and mesh: the capture's own, or the scene's upright and centred one.
        steps: The number of steps for which splats are trained. The default depends on the device.
        resolution: The number of a mesh's voxels between the cameras and what they see. By default the scene decides.
        splats: Make a .glb file hold splats, with KHR_gaussian_splatting, in place of a mesh.
        size: The largest that the file may be, such as 5MB. The scene is reduced to fit. A page's default is 25MB.
        faces: The most triangles that a mesh may have. The default is 100,000.
    """
    edits.check()
    from nht_nerfstudio.exports.coordinates import to_coordinates
    from nht_nerfstudio.exports.export import check_output
    from nht_nerfstudio.exports.export import export as export_scene
    from nht_nerfstudio.exports.size import bytes_from
    from nht_nerfstudio.formats.sources import load

    source = source.expanduser()
    output = output.expanduser()
    flags: dict[str, Any] = {"compress": compress, "steps": steps, "resolution": resolution, "splats": splats}
    flags |= {"size": bytes_from(size), "faces": faces}
    check_output(output, source, background=edits.background, **flags)
    scene = load(source)
    if edits != _NO_EDITS:
        count_before = len(scene)
        scene = edits.apply(scene, to_coordinates(scene, coordinates))
        say(f"The edits leave {len(scene):,} of {count_before:,} primitives.")
    export_scene(scene, output, coordinates=coordinates, **flags)
    say(f"Wrote {output} ({output.stat().st_size / 1e6:.2f} MB).")
