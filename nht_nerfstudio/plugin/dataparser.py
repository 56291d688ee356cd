"""The dataparser: any supported capture as nerfstudio's cameras, in normalised coordinates."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import torch
from nerfstudio.data.dataparsers.base_dataparser import DataParser, DataParserConfig, DataparserOutputs
from nerfstudio.data.scene_box import SceneBox
from nerfstudio.plugins.registry_dataparser import DataParserSpecification
from torch import Tensor
from tyro.conf import Suppress

from nht_nerfstudio.console import say
from nht_nerfstudio.data.poses import carry_points
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.auto import AUTO, Auto, chosen_among
from nht_nerfstudio.run.reading import Reading, check_data_settings, float32
from nht_nerfstudio.run.settings import DataSettings


@dataclass
class NHTDataParserConfig(DataParserConfig):
    """A capture in any of the layouts that are found automatically."""

    _target: type = field(default_factory=lambda: NHTDataParser)
    downscale_factor: float | None = None
    """Divide each photo's width and height by this, in memory. It overrides --max-image-size."""
    max_image_size: int | None = None
    """Photos with a longer side than this many pixels are downscaled to it, in memory. None leaves it to the
    preset, which has 800 for nht-lite and otherwise 1600."""
    eval_interval: int | Auto = AUTO
    """Hold out every nth photo in the order of their names, starting with the first. It is 8 for a new run, and 0
    holds none out. A capture that has its own split keeps it."""
    capture_rules: Suppress[int | Auto] = AUTO
    """The version of the rules by which the run first read its capture."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A config.yml that names no rules is of a run under the first."""
        self.__dict__.update({"capture_rules": 1} | state)

    def chosen(self) -> dict[str, Any]:
        """Returns those of the `DataSettings` that have a value here."""
        values = chosen_among(self, [entry.name for entry in fields(DataSettings) if hasattr(self, entry.name)])
        return {name: value for name, value in values.items() if value is not None}


class NHTDataParser(DataParser):
    """Reads and checks the capture once, and serves each split from it."""

    config: NHTDataParserConfig

    def __init__(self, config: NHTDataParserConfig) -> None:
        super().__init__(config)
        self._settings = DataSettings(**config.chosen())
        check_data_settings(self._settings)

    @cached_property
    def _reading(self) -> Reading:
        return Reading(self.config.data, self._settings)

    def _generate_dataparser_outputs(self, split: str = "train", **kwargs: Any) -> DataparserOutputs:
        reading = self._reading
        files = reading.files(reading.split(split))
        metadata: dict[str, Any] = {"photos": files.records}  # nerfstudio's outputs cannot say how to read a mask.
        if reading.capture.points is not None:
            metadata["points3D_xyz"] = reading.points().positions
            metadata["points3D_rgb"] = torch.tensor(reading.capture.colors)
        return DataparserOutputs(
            image_filenames=files.paths,
            cameras=files.cameras,
            alpha_color=torch.tensor(reading.alpha_colour) if any(reading.alpha_colour) else None,
            scene_box=SceneBox(aabb=torch.tensor([[-1.0] * 3, [1.0] * 3])),
            mask_filenames=files.mask_paths,
            metadata=metadata,
            dataparser_transform=float32(reading.normalisation.transform),
            dataparser_scale=reading.normalisation.scale,
        )


def seed_points(dataparser_config: DataParserConfig, outputs: DataparserOutputs) -> Tensor | None:
    """Returns seed points [N, 3] in the coordinates of any dataparser's outputs, or None if there are none.

    Where the dataparser loaded none, they come from its folder, and are placed by matching the photos' poses.
    """
    from nht_nerfstudio.data.layouts import read_capture

    loaded = outputs.metadata.get("points3D_xyz")
    if loaded is not None and len(loaded):
        return loaded.float()
    if isinstance(dataparser_config, NHTDataParserConfig):
        return None
    try:
        capture = read_capture(dataparser_config.data)
    except InputError as error:  # The folder may have a layout that only its own dataparser knows.
        say(f"No seed points were read: {error}")
        return None
    if capture.points is None:
        return None
    paths = [photo.path for photo in capture.photos]
    poses = outputs.cameras.camera_to_worlds.double().cpu().numpy()
    points = carry_points(capture.points, paths, capture.camera_to_worlds, outputs.image_filenames, poses)
    if points is None:
        say("The capture's seed points are not used: the dataparser's poses do not tell where they lie.")
        return None
    return float32(points)


NHT_DATA = DataParserSpecification(
    config=NHTDataParserConfig(),
    description="COLMAP, transforms.json, Blender and scanning apps' captures, for the nht methods.",
)
