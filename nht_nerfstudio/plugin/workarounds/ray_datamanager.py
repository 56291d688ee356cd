"""The ray-batch interface that nerfstudio's tools demand of a datamanager."""

from types import SimpleNamespace
from typing import Any

import torch
from nerfstudio.cameras.rays import RayBundle
from nerfstudio.data.datamanagers.base_datamanager import DataManager, VanillaDataManager

from nht_nerfstudio.plugin.dataset import NHTDataset
from nht_nerfstudio.training.randomness import generator_for, photo_at

_RAYS_PER_BATCH = 1 << 15


class RayDataManager(VanillaDataManager):
    """Passes for a VanillaDataManager, but runs none of its code. A subclass sets its datasets before `__init__`.

    Upstream: scripts/render.py, `SpiralRender.main`, and scripts/exporter.py, `ExportPointCloud.main` and
    `ExportPoissonMesh.main`, refuse a datamanager of whole images. The exporters also set the batch size on its
    `train_pixel_sampler`.
    """

    train_dataset: NHTDataset

    def __init__(self) -> None:
        self.train_pixel_sampler = SimpleNamespace(num_rays_per_batch=_RAYS_PER_BATCH)
        DataManager.__init__(self)

    def setup_train(self) -> None:
        """Does nothing, so that a tool which only renders decodes no photo.

        Upstream: data/datamanagers/base_datamanager.py, `DataManager.__init__`, calls this for ns-eval and ns-viewer
        as it does for training.
        """

    def setup_eval(self) -> None:
        """Does nothing, because held-out photos are decoded on each use."""

    def next_train(self, step: int) -> tuple[RayBundle, dict[str, Any]]:
        """Returns random rays of one training camera, and takes the cameras in turn. No photo is read.

        Upstream: exporter/exporter_utils.py, `generate_point_cloud`, gets its rays here, always with a step of 0.
        """
        cameras = self.train_dataset.cameras
        index = photo_at(0, self.train_count, len(cameras))
        generator = generator_for(self.train_count)
        self.train_count += 1

        size = torch.cat([cameras.height[index], cameras.width[index]])
        count = min(self.train_pixel_sampler.num_rays_per_batch, int(size.prod()))
        coords = torch.rand(count, 2, generator=generator) * size
        mask = self.train_dataset.files.mask(index)
        if mask is not None and mask.any():
            rows, columns = coords.long().minimum(size - 1).T
            coords = coords[mask[rows, columns]]
        return cameras.generate_rays(index, coords=coords).to(self.device), {}
