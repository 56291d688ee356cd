"""The datamanager: whole photos as they were shot, with no undistortion."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch
from nerfstudio.cameras.cameras import Cameras
from nerfstudio.configs.dataparser_configs import AnnotatedDataParserUnion
from nerfstudio.data.datamanagers.full_images_datamanager import FullImageDatamanagerConfig
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs
from torch import Tensor
from tyro.conf import Suppress

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.auto import AUTO, Auto
from nht_nerfstudio.plugin.dataparser import NHTDataParserConfig, seed_points
from nht_nerfstudio.plugin.dataset import NHTDataset
from nht_nerfstudio.plugin.workarounds.ray_datamanager import RayDataManager
from nht_nerfstudio.run.capture import DEFAULT_CACHE_GIGABYTES, RunCapture
from nht_nerfstudio.run.reading import PlacedCapture, inverse_normalisation
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.stereo.thumbnail import Points


@dataclass
class NHTDataManagerConfig(FullImageDatamanagerConfig):
    """Where the photos come from, and how many stay in memory."""

    _target: type = field(default_factory=lambda: NHTDataManager)
    dataparser: AnnotatedDataParserUnion = field(default_factory=NHTDataParserConfig)
    camera_res_scale_factor: float | Auto = AUTO
    """Multiply each photo's width and height by this. It is 1 for a new run."""
    cache_gigabytes: float = DEFAULT_CACHE_GIGABYTES
    """The memory for decoded photos, at 3 bytes a pixel. Photos that do not fit go to a temporary file."""
    cache_images: Literal["cpu", "gpu"] = "cpu"
    """The device that keeps the decoded photos. Without a GPU, it is always the CPU."""
    feature_folder: Path | None = None
    """The folder of the semantic head's feature maps. By default, the usual places in the capture are searched."""

    # These options of the stock datamanager mean nothing here, so they are hidden.
    masks_on_gpu: Suppress[bool] = False
    images_on_gpu: Suppress[bool] = False
    eval_num_images_to_sample_from: Suppress[int] = -1
    eval_num_times_to_repeat_images: Suppress[int] = -1
    eval_image_indices: Suppress[tuple[int, ...] | None] = None
    cache_images_type: Suppress[Literal["uint8", "float32"]] = "uint8"
    max_thread_workers: Suppress[int | None] = None
    train_cameras_sampling_strategy: Suppress[Literal["random", "fps"]] = "random"
    train_cameras_sampling_seed: Suppress[int] = 42
    fps_reset_every: Suppress[int] = 100


class EvalImages:
    """A dataset's cameras with their photos, decoded one at a time."""

    def __init__(self, dataset: NHTDataset) -> None:
        self._dataset = dataset

    def __len__(self) -> int:
        return len(self._dataset)

    def __iter__(self) -> Iterator[tuple[Cameras, dict[str, Any]]]:
        return map(self.get_camera, range(len(self)))

    def get_camera(self, image_idx: int) -> tuple[Cameras, dict[str, Any]]:
        camera = self._dataset.cameras[image_idx : image_idx + 1]
        return camera, {**self._dataset[image_idx], "camera": camera}


class NHTDataManager(RayDataManager):
    """Reads the poses when it is made, and the photos only when it is asked to."""

    config: NHTDataManagerConfig

    def __init__(
        self,
        config: NHTDataManagerConfig,
        device: torch.device | str = "cpu",
        test_mode: Literal["test", "val", "inference"] = "val",
        world_size: int = 1,
        local_rank: int = 0,
        **kwargs: Any,
    ) -> None:
        if not config.cache_gigabytes >= 0:
            raise InputError(f"--pipeline.datamanager.cache-gigabytes is {config.cache_gigabytes}. Give 0 or more.")
        config.data = Path(config.data or config.dataparser.data)
        config.dataparser.data = config.data
        self.config = config
        self.device = torch.device(device)
        self.test_mode = test_mode
        self.test_split = "val" if test_mode == "val" else "test"
        self.world_size = world_size
        self.local_rank = local_rank

        scale = 1.0 if config.camera_res_scale_factor == AUTO else config.camera_res_scale_factor
        self.dataparser = config.dataparser.setup()
        self.train_dataparser_outputs = self._parse("train")
        self.train_dataset = NHTDataset(self.train_dataparser_outputs, scale)
        self.eval_dataset = NHTDataset(self._parse(self.test_split), scale)
        self.eval_dataloader = EvalImages(self.eval_dataset)
        self.fixed_indices_eval_dataloader = self.eval_dataloader
        super().__init__()

    @cached_property
    def capture(self) -> RunCapture:
        """The capture as a run takes it. Its photos are not loaded yet."""
        red, green, blue = self.train_dataparser_outputs.alpha_color.tolist()
        placed = PlacedCapture(
            folder=self.config.data,
            training=self.train_dataset.files,
            scored=self.eval_dataset.files,
            points=self._seed_points(),
            to_capture=self.to_capture,
            alpha_colour=(red, green, blue),
        )
        return RunCapture(placed, self.device, self.config.feature_folder)

    @property
    def to_capture(self) -> Tensor:
        """[4, 4] float64, the inverse of the dataparser's normalisation."""
        outputs = self.train_dataparser_outputs
        return inverse_normalisation(outputs.dataparser_transform, float(outputs.dataparser_scale))

    def show_photos_as(self, scene: Scene) -> None:
        """Has the datasets treat a photo's alpha as the scene was trained to, so that scores compare like with like."""
        self.train_dataset.set_background(scene.background)
        self.eval_dataset.set_background(scene.background)

    def place_as(self, scene: Scene) -> None:
        """Moves the cameras into the scene's coordinates, by way of the capture's own."""
        similarity = torch.linalg.solve(scene.to_capture, self.to_capture)[:3]
        for dataset in (self.train_dataset, self.eval_dataset):
            poses = similarity[:, :3] @ dataset.cameras.camera_to_worlds.double()
            poses[..., :3] /= similarity[:, 0].norm()
            poses[..., 3] += similarity[:, 3]
            dataset.cameras.camera_to_worlds = poses.float()

    def next_eval_image(self, step: int) -> tuple[Cameras, dict[str, Any]]:
        """Returns the held-out photos in turn."""
        index = self.eval_count % len(self.eval_dataloader)
        self.eval_count += 1
        return self.eval_dataloader.get_camera(index)

    next_eval = next_eval_image

    def get_train_rays_per_batch(self) -> int:
        """Returns the mean number of pixels in a training photo."""
        return self._pixels_per_photo

    get_eval_rays_per_batch = get_train_rays_per_batch

    @cached_property
    def _pixels_per_photo(self) -> int:
        cameras = self.train_dataset.cameras
        return int((cameras.width * cameras.height).double().mean())

    def _seed_points(self) -> Points:
        outputs = self.train_dataparser_outputs
        points = seed_points(self.config.dataparser, outputs)
        if points is None:
            return Points.joined([])
        colours = outputs.metadata.get("points3D_rgb", ())
        return Points(points, colours / 255 if len(colours) == len(points) else torch.full_like(points, 0.5))

    def _parse(self, split: str) -> DataparserOutputs:
        """Runs the dataparser. A stock one reports bad input with bare exceptions, which become one message here."""
        try:
            outputs = self.dataparser.get_dataparser_outputs(split=split)
        except (AssertionError, OSError, KeyError, NotImplementedError) as error:
            if isinstance(self.config.dataparser, NHTDataParserConfig):
                raise
            raise InputError(
                f"{type(self.dataparser).__name__} cannot read {self.config.data}: {error} ({type(error).__name__}). "
                "Leave its subcommand out to have the layout found and checked."
            ) from None
        if outputs.alpha_color is None:  # A photo with alpha is then scored and shown as it is trained on.
            outputs.alpha_color = torch.zeros(3)
        return outputs
