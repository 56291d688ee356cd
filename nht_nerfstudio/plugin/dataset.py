"""The dataset: photos and masks at each camera's size, for our dataparser's outputs or a stock one's."""

from typing import Any, Literal

import numpy as np
import torch
from nerfstudio.data.dataparsers.base_dataparser import DataparserOutputs
from nerfstudio.data.datasets.base_dataset import InputDataset

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.plugin.workarounds.cameras import mark_as_of_photos, match_intrinsics_to_size
from nht_nerfstudio.run.photo_files import PhotoFiles
from nht_nerfstudio.training.example import OPAQUE


class NHTDataset(InputDataset):
    """Decodes a photo on each request and keeps none."""

    def __init__(self, dataparser_outputs: DataparserOutputs, scale_factor: float = 1.0) -> None:
        super().__init__(dataparser_outputs, scale_factor)
        if min(self.cameras.width.min(), self.cameras.height.min()) < 1:
            raise InputError(f"--camera-res-scale-factor {scale_factor} leaves a photo no pixels. Raise it.")
        match_intrinsics_to_size(self.cameras, dataparser_outputs.cameras)
        mark_as_of_photos(self.cameras)
        self._alpha_is_mask = False
        records = dataparser_outputs.metadata.get("photos", ())
        self.files = PhotoFiles(self.cameras, self.image_filenames, dataparser_outputs.mask_filenames, records)

    def set_background(self, colour: tuple[float, float, float] | None) -> None:
        """Lays photos with alpha over the colour. With None, their transparent pixels do not count, as if masked."""
        self._alpha_is_mask = colour is None
        if colour is not None:
            self._dataparser_outputs.alpha_color = torch.tensor(colour, dtype=torch.float32)

    def get_numpy_image(self, image_idx: int) -> np.ndarray:
        """Returns uint8 [H, W, 3], or [H, W, 4] with straight alpha if the file has transparency."""
        return self.files.pixels(image_idx)

    def get_data(self, image_idx: int, image_type: Literal["uint8", "float32"] = "float32") -> dict[str, Any]:
        """Returns the "image" [H, W, 3 or 4] and, if the photo has one, its "mask" [H, W, 1], true where it counts.

        As in any InputDataset, the image is laid over the dataparser's alpha_color if there is one.
        """
        read = self.get_image_uint8 if image_type == "uint8" else self.get_image_float32
        data = {"image_idx": image_idx, "image": read(image_idx)}
        mask = self.files.mask(image_idx)
        if self._alpha_is_mask and (pixels := self.get_numpy_image(image_idx)).shape[2] == 4:
            is_opaque = torch.from_numpy(pixels[..., 3] >= OPAQUE)
            mask = is_opaque if mask is None else mask & is_opaque
        if mask is not None:
            data["mask"] = mask[..., None]
        return data | self.get_metadata(data)
