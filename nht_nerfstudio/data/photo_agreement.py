"""Whether two photos agree with a relative pose, by a plane sweep over small thumbnails.

Under the right pose, a patch of one photo turns up in the other at some depth along its ray. Under a wrong one it
seldom does. Unlike feature matching, this also works on photos that are tiny or smooth.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from nht_nerfstudio.data.capture import Intrinsics, Photo
from nht_nerfstudio.data.images import read_photo
from nht_nerfstudio.data.projection import directions_through
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.stereo.sweep import contrast, patch_means, sweep
from nht_nerfstudio.stereo.thumbnail import Thumbnail

_THUMBNAIL_SIDE = 80
_PATCH_STRIDE = 5
# Depths are tried at even steps of the angle under which a point sees the baseline, in radians.
_PARALLAXES = torch.linspace(0.002, 1.0, 72)
# A patch is compared only if its brightness has this standard deviation.
_MIN_CONTRAST = 5 / 255
_MIN_CORRELATION = 0.82


class SmallPhoto(NamedTuple):
    ray_grid: RayGrid
    pixels: torch.Tensor
    """uint8 [H, W, 3]"""

    @classmethod
    def of(cls, photo: Photo) -> "SmallPhoto":
        full = photo.intrinsics
        scale = _THUMBNAIL_SIDE / max(full.width, full.height)
        width, height = (max(1, round(scale * side)) for side in (full.width, full.height))
        pixels = read_photo(photo.path, width, height)
        colours = pixels[..., :3] * (pixels[..., 3:] / 255) if pixels.shape[2] == 4 else pixels
        return cls(_ray_grid(full.resized(width, height)), torch.tensor(colours).byte())

    def at(self, rotation: np.ndarray, position: np.ndarray) -> Thumbnail:
        return Thumbnail(
            View(self.ray_grid, torch.from_numpy(np.column_stack([rotation, position])).float()), self.pixels
        )


class FoundPatches(NamedTuple):
    patches: int
    """This many patches of the first photo have enough contrast to be compared."""
    distances: np.ndarray
    """[M] the distance from the first camera of each patch that was found in the second photo."""


def find_patches(
    first: SmallPhoto, first_pose: np.ndarray, second: SmallPhoto, second_pose: np.ndarray
) -> FoundPatches:
    """Looks for the first photo's patches in the second. The poses are camera-to-world [3, 4], with OpenGL's axes."""
    baseline = second_pose[:, 3] - first_pose[:, 3]
    length = np.linalg.norm(baseline)
    # The baseline is the unit of length, so that float32 will do for any coordinates.
    photo = first.at(first_pose[:, :3], np.zeros(3))
    other = second.at(second_pose[:, :3], baseline / max(length, 1e-30))
    is_compared = np.zeros((photo.height, photo.width), dtype=bool)
    is_compared[_PATCH_STRIDE // 2 :: _PATCH_STRIDE, _PATCH_STRIDE // 2 :: _PATCH_STRIDE] = True
    is_compared &= contrast(photo) > _MIN_CONTRAST
    # One small patch often fits by chance, so its neighbours must fit too.
    correlations = np.stack(
        [patch_means(plane)[is_compared] for plane in np.nan_to_num(sweep(photo, other, _PARALLAXES))]
    )
    is_found = correlations.max(axis=0) > _MIN_CORRELATION
    return FoundPatches(len(is_found), length / _PARALLAXES.numpy()[correlations.argmax(axis=0)[is_found]])


@lru_cache(maxsize=16)
def _ray_grid(intrinsics: Intrinsics) -> RayGrid:
    rows, columns = np.mgrid[: intrinsics.height, : intrinsics.width]
    return RayGrid(torch.from_numpy(directions_through(intrinsics, columns, rows)))
