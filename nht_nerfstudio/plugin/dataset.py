"""The dataset: photos and masks at each camera's size, for our dataparser's outputs or a stock one's."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs
from nerfstudio.data.datasets.base_dataset import InputDataset

from nht_nerfstudio.data.images import fitted_size, read_mask, read_photo
from nht_nerfstudio.errors import InputError


class NHTDataset(InputDataset):
    """Decodes a photo on each request and keeps none."""

    def __init__(self, dataparser_outputs: DataparserOutputs, scale_factor: float = 1.0) -> None:
        super().__init__(dataparser_outputs, scale_factor)
        full, cameras = dataparser_outputs.cameras, self.cameras
        if min(cameras.width.min(), cameras.height.min()) < 1:
            raise InputError(f"--camera-res-scale-factor {scale_factor} leaves a photo no pixels. Raise it.")
        # The scaled sizes are rounded down, so the true ratios differ a little from the factor.
        x, y = cameras.width / full.width, cameras.height / full.height
        cameras.fx, cameras.cx, cameras.fy, cameras.cy = full.fx * x, full.cx * x, full.fy * y, full.cy * y
        cameras.metadata = cameras.metadata or {}  # `ns-export cameras` puts the camera optimiser's index there.

    def check(self) -> None:
        """Raises InputError for a photo or mask that is missing or does not fit its camera. Reads headers only."""
        for index, photo in enumerate(self.image_filenames):
            for path in filter(None, (photo, self._mask_path(index))):
                fitted_size(path, *self._size(index))

    def get_numpy_image(self, image_idx: int) -> np.ndarray:
        """uint8 [H, W, 3], or 4 with straight alpha if the file has transparency."""
        return read_photo(self.image_filenames[image_idx], *self._size(image_idx))

    def get_data(self, image_idx: int, image_type: Literal["uint8", "float32"] = "float32") -> dict[str, Any]:
        """The "image" [H, W, 3 or 4] and, if the photo has one, its "mask" [H, W, 1], true where it counts.

        As in any InputDataset, the image is laid over the dataparser's alpha_color if there is one.
        """
        read = {"uint8": self.get_image_uint8, "float32": self.get_image_float32}[image_type]
        data = {"image_idx": image_idx, "image": read(image_idx)}
        if (mask := self.get_mask(image_idx)) is not None:
            data["mask"] = mask[..., None]
        return data | self.get_metadata(data)

    def get_mask(self, image_idx: int) -> torch.Tensor | None:
        """bool [H, W], or None if the photo has no mask."""
        path = self._mask_path(image_idx)
        return None if path is None else torch.from_numpy(read_mask(path, *self._size(image_idx)))

    def _size(self, index: int) -> tuple[int, int]:
        return int(self.cameras.width[index]), int(self.cameras.height[index])

    def _mask_path(self, index: int) -> Path | None:
        masks = self._dataparser_outputs.mask_filenames
        return masks[index] if masks else None
