"""The model as `ns-export gaussian-splat` needs it.

Upstream: scripts/exporter.py, `ExportGaussianSplat.main`, asserts that the model is a SplatfactoModel. The viewer must
not see one: viewer/render_state_machine.py, `_render_img`, would set splatfacto's background and take our depth for
z-depth. So only a pipeline that is opened with test_mode="inference", as the exporter's is, gets this model.
"""

import sys
import traceback
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from nerfstudio.data.scene_box import OrientedBox
from nerfstudio.models.splatfacto import SplatfactoModel
from torch import Tensor

from nht_nerfstudio.baking.bake import bake
from nht_nerfstudio.console import say, warn
from nht_nerfstudio.errors import InputError, exit_on_input_error
from nht_nerfstudio.exports.coordinates import frame_for, write_offset
from nht_nerfstudio.plugin.model import NHTModel, NHTModelConfig
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.similarity import transform_primitives

_SH_DEGREE = 3
_SH_COEFFICIENTS = (_SH_DEGREE + 1) ** 2


@dataclass
class SplatModelConfig(NHTModelConfig):
    """Adds the one setting of splatfacto's that the exporter reads."""

    _target: type = field(default_factory=lambda: SplatModel)
    sh_degree: int = _SH_DEGREE


def as_splat_model(config: NHTModelConfig) -> SplatModelConfig:
    settings = {entry.name: getattr(config, entry.name) for entry in fields(config) if entry.name != "_target"}
    return SplatModelConfig(**settings)


class SplatModel(NHTModel, SplatfactoModel):
    """Renders as NHTModel does, and never builds splatfacto's own modules."""

    @cached_property
    def gauss_params(self) -> dict[str, Tensor]:
        """The baked splats, which all of splatfacto's properties read. The first read bakes, and may write and exit.

        A property should do none of that, but nerfstudio offers no other hook. Once the checkpoint is loaded, the
        exporter only reads properties. Baking at load time would also hold up `ns-render camera-path`, which opens
        the pipeline in the same mode.
        """
        assert self.scene is not None
        with exit_on_input_error():
            splats = _bake_for_export(self.scene)
        coefficients = splats.features.unflatten(1, (_SH_COEFFICIENTS, 3))
        return {
            **splats.by_name(),
            "opacities": splats.opacities[:, None],
            "features_dc": coefficients[:, 0],
            "features_rest": coefficients[:, 1:],
        }


def _bake_for_export(scene: Scene) -> Primitives:
    """Returns splats in the capture's coordinates. If those need an offset, it is written beside the export."""
    exporter = _running_exporter()
    box = None if exporter is None else _take_crop_box(exporter)
    if box is not None:
        _inside(box, scene.primitives)  # This refuses an empty box before the minutes that baking takes.
    splats = bake(scene)
    if box is not None:
        splats = splats.rows(_inside(box, splats))

    frame = frame_for(scene, "capture")
    if exporter is not None:
        write_offset(Path(exporter.output_dir) / exporter.output_filename, frame)
    elif frame.offset is not None:
        say(f"The coordinates are too large for float32. Add {frame.offset} to the splats' positions.")
    return transform_primitives(splats, frame.to_file, textured=False)


def _running_exporter() -> Any:
    """Returns the `ExportGaussianSplat` among this function's callers, or None.

    Upstream: `ExportGaussianSplat.main` tells the model neither where it writes nor what it crops to. The class is
    known by its name, because importing it would import Open3D.
    """
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe()))
    return next((caller for caller in callers if type(caller).__name__ == "ExportGaussianSplat"), None)


def _take_crop_box(exporter: Any) -> OrientedBox | None:
    """Returns the exporter's box, and takes it away from the exporter.

    The box is in the viewer's coordinates. The exporter would apply it to the splats, which are in the capture's.
    """
    flags = exporter.obb_center, exporter.obb_rotation, exporter.obb_scale
    if None in flags:
        if any(flag is not None for flag in flags):
            warn("Nothing is cropped: a box needs all of --obb-center, --obb-rotation and --obb-scale.")
        return None
    exporter.obb_center = exporter.obb_rotation = exporter.obb_scale = None
    return OrientedBox.from_params(*flags)


def _inside(box: OrientedBox, primitives: Primitives) -> Tensor:
    """Returns [N] whether the box holds each centre, as the viewer decides it. Raises InputError if it holds none."""
    is_inside = box.within(primitives.centres).reshape(-1)
    if not is_inside.any():
        raise InputError(
            "The box of --obb-center and --obb-scale holds nothing of the scene. It is in the viewer's coordinates, "
            "in which the scene lies round 0 0 0 and the cameras about 1 away. Take it from the viewer's Export tab."
        )
    return is_inside
