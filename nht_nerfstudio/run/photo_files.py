"""The photos of one split as files with their cameras. Nothing here is kept in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.data.capture import Photo
from nht_nerfstudio.data.images import fitted_size, read_mask, read_photo
from nht_nerfstudio.render.cameras import Cameras


@dataclass
class PhotoFiles:
    """Reads each photo and mask at its camera's size."""

    cameras: Cameras
    """In the scene's coordinates."""
    paths: Sequence[Path]
    mask_paths: Sequence[Path | None] | None = None
    records: Sequence[Photo] = ()
    """What our own readers know of each photo besides. nerfstudio's dataparsers give none."""

    def __len__(self) -> int:
        return len(self.paths)

    def check(self) -> None:
        """Raises InputError for a photo or mask that is missing or does not fit its camera. Reads headers only."""
        for index, path in enumerate(self.paths):
            fitted_size(path, *self._size(index))
            if (mask_path := self._mask_path(index)) is not None:
                fitted_size(mask_path, *self._size(index))

    def pixels(self, index: int) -> np.ndarray:
        """Returns uint8 [H, W, 3], or [H, W, 4] with straight alpha if the file has transparency."""
        # nerfstudio's dataparsers know no capture rules, so their photos are read as they always were.
        follows_colours = bool(self.records) and self.records[index].follows_colours
        return read_photo(self.paths[index], *self._size(index), follows_colours)

    def mask(self, index: int) -> Tensor | None:
        """Returns bool [H, W], or None if the photo has no mask."""
        path = self._mask_path(index)
        record = self.records[index] if self.records else None
        width, height = self._size(index)
        margin = record.margin_pixels(width, height) if record else 0
        if path is None and not margin:
            return None
        mask = np.zeros((height, width), dtype=bool)
        mask[margin : height - margin, margin : width - margin] = True
        if path is not None:
            mask &= read_mask(path, width, height, inverted=record is not None and record.mask_is_inverted)
        return torch.from_numpy(mask)

    def _mask_path(self, index: int) -> Path | None:
        return self.mask_paths[index] if self.mask_paths else None

    def _size(self, index: int) -> tuple[int, int]:
        """Returns the width and the height."""
        return int(self.cameras.width[index]), int(self.cameras.height[index])
