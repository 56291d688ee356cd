"""Exporting a scene as ordinary Gaussian splats, to a PLY, SPZ, SOG or binary glTF file."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from nht_nerfstudio.atomic import whole_file
from nht_nerfstudio.baking.bake import bake
from nht_nerfstudio.console import say, warn
from nht_nerfstudio.exports.coordinates import Coordinates, Frame, frame_for, turned, write_offset
from nht_nerfstudio.exports.exporter import Exporter, ExportOptions, say_if_head_is_lost
from nht_nerfstudio.exports.size import room_in
from nht_nerfstudio.formats.gltf import write_gltf
from nht_nerfstudio.formats.sog import fits_sog, write_sog
from nht_nerfstudio.formats.splat import write_splats
from nht_nerfstudio.formats.spz import fits_spz, write_spz
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.reduction.fewer import most_important
from nht_nerfstudio.reduction.teacher import Teacher
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.scene import BLACK, Scene, viewpoints_of
from nht_nerfstudio.scene.similarity import transform_primitives, transform_viewpoint
from nht_nerfstudio.scene.viewpoints import Viewpoint

# SOG's readers turn a scene half round z, which brings y up again.
_Y_DOWN_FROM_Y_UP = (-1, 0, 0), (0, -1, 0), (0, 0, 1)


class _SplatFile(ABC):
    header_bytes: int
    splat_bytes: int
    """What a splat takes, or usually takes if the format is compressed."""

    @abstractmethod
    def frame(self, scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path) -> Frame:
        """Chooses the file's coordinates, once the splats are baked."""

    @abstractmethod
    def write(self, file: BinaryIO, splats: Primitives, camera: Viewpoint) -> None:
        """Writes splats that are in those coordinates."""

    def export(self, scene: Scene, path: Path, options: ExportOptions) -> None:
        frame_for(scene, options.coordinates)  # This refuses a mirrored capture before the minutes that baking takes.
        max_count = None
        if options.size is not None:
            max_count = int(room_in(path, options.size, self.header_bytes) / self.splat_bytes)
        say_if_head_is_lost(scene, path)
        with whole_file(path) as file:
            splats = bake(scene, options.steps, max_count)
            frame = self.frame(scene, splats, options.coordinates, path)
            camera = transform_viewpoint(viewpoints_of(scene)[0], frame.to_file)
            while True:
                self.write(file, transform_primitives(splats, frame.to_file, textured=False), camera)
                if options.size is None or file.tell() <= options.size:
                    break
                splats = _most_important(splats, scene, share=0.99 * options.size / file.tell())
                file.seek(0)
                file.truncate()
            write_offset(path, frame)


class _Ply(_SplatFile):
    header_bytes = 1600
    splat_bytes = 248

    def frame(self, scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path) -> Frame:
        return frame_for(scene, coordinates)

    def write(self, file: BinaryIO, splats: Primitives, camera: Viewpoint) -> None:
        write_splats(file, splats)


class _Gltf(_SplatFile):
    header_bytes = 5000
    splat_bytes = 248

    def frame(self, scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path) -> Frame:
        return frame_for(scene, coordinates, y_up=True)

    def write(self, file: BinaryIO, splats: Primitives, camera: Viewpoint) -> None:
        write_gltf(file, splats, camera)


class _Spz(_SplatFile):
    header_bytes = 100
    splat_bytes = 48

    def frame(self, scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path) -> Frame:
        return _in_units_that_fit(scene, splats, coordinates, path, fits_spz)

    def write(self, file: BinaryIO, splats: Primitives, camera: Viewpoint) -> None:
        write_spz(file, splats)


class _Sog(_SplatFile):
    header_bytes = 10_000
    splat_bytes = 19

    def frame(self, scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path) -> Frame:
        return turned(_in_units_that_fit(scene, splats, coordinates, path, fits_sog), _Y_DOWN_FROM_Y_UP)

    def write(self, file: BinaryIO, splats: Primitives, camera: Viewpoint) -> None:
        write_sog(file, splats)


def _most_important(splats: Primitives, scene: Scene, share: float) -> Primitives:
    baked = Scene(splats, scene.decoder[:0], Appearance(feature_encoding="sh"), BLACK, viewpoints=viewpoints_of(scene))
    return splats.rows(most_important(Teacher(baked), baked, int(share * len(baked))))


def _in_units_that_fit(
    scene: Scene, splats: Primitives, coordinates: Coordinates, path: Path, fits: Callable[[Primitives], bool]
) -> Frame:
    """Returns an upright frame. A quantised format has a fixed range, so the capture's units may have to give way."""
    name = path.suffix[1:].upper()
    choices: list[Coordinates] = ["capture", "scene"] if coordinates == "capture" else ["scene"]
    for choice in choices:
        frame = frame_for(scene, choice, y_up=True)
        if fits(transform_primitives(splats, frame.to_file, textured=False)):
            return frame
        if choice == "capture":
            say(f"{name} cannot hold the splats in the capture's units, so {path.name} is in the scene's coordinates.")
    warn(
        f"Some splats are too small, too large or too far out for {name}, so {path.name} will look worse. "
        "Use --crop or --scale, or export a .ply file."
    )
    return frame


PLY, GLTF, SPZ, SOG = (Exporter(kind().export, ("steps", "splats", "size")) for kind in (_Ply, _Gltf, _Spz, _Sog))
