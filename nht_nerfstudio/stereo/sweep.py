"""The plane sweep: how well each patch of one photo is found in another, at each of many distances.

The surfaces that are swept are spheres round the first camera, so that any central camera will do.
"""

import cv2
import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.stereo.thumbnail import Thumbnail

WINDOW = 5
"""A patch has so many pixels a side."""
# The warp from one photo to the other is smooth, so it is worked out for every nth pixel and interpolated.
_WARP_STEP = 4
# Patches that vary by less than this, from 0 to 1, are mostly noise, and their correlation fades to 0.
_NOISE = 0.3 / 255
# A place that the other photo lacks gets this coordinate, which takes all that is interpolated from it outside too.
_OUTSIDE = -1e4


def sweep(photo: Thumbnail, other: Thumbnail, inverse_distances: Tensor) -> np.ndarray:
    """Returns [D, H, W] the normalised cross-correlation of the photos' brightness, in a patch round each pixel.

    There is one plane for each of the `inverse_distances` [D] from the first camera, in which 0 stands for infinity.
    It is NaN where the other photo does not show the patch's centre, or has a mask in the patch.
    """
    ours = brightness(photo)
    our_mean = patch_means(ours)
    our_variance = patch_means(ours * ours) - our_mean * our_mean + _NOISE**2
    theirs = brightness(other)
    is_known = has_whole_patch(other).astype(np.uint8)
    warps = _coarse_warps(photo, other, inverse_distances)

    correlations = np.empty((len(warps), *ours.shape), np.float32)
    for plane, coarse in zip(correlations, warps, strict=True):
        warp = _enlarged(coarse, ours.shape)
        seen = cv2.remap(theirs, warp, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        mean = patch_means(seen)
        variance = patch_means(seen * seen) - mean * mean + _NOISE**2
        np.divide(patch_means(ours * seen) - our_mean * mean, np.sqrt(np.abs(our_variance * variance)), out=plane)
        plane[cv2.remap(is_known, warp, None, cv2.INTER_NEAREST) == 0] = np.nan
    return correlations


def brightness(photo: Thumbnail) -> np.ndarray:
    """Returns [H, W] less its mean, so that float32 keeps the variance of a faint patch. Masked pixels are black."""
    grey = photo.colours.mean(1).where(photo.is_known, 0)
    return (grey - grey.mean()).view(photo.height, photo.width).numpy()


def has_whole_patch(photo: Thumbnail) -> np.ndarray:
    """Returns [H, W] whether no pixel of each patch is masked. A mask's edge would pass for one in the scene."""
    is_known = photo.is_known.view(photo.height, photo.width).numpy().astype(np.uint8)
    return cv2.erode(is_known, np.ones((WINDOW, WINDOW), np.uint8)) > 0


def patch_means(image: np.ndarray) -> np.ndarray:
    return cv2.blur(image, (WINDOW, WINDOW))


def contrast(photo: Thumbnail) -> np.ndarray:
    """Returns [H, W] the standard deviation of the brightness in each pixel's patch."""
    image = brightness(photo)
    return np.sqrt(np.maximum(patch_means(image * image) - patch_means(image) ** 2, 0))


def _coarse_warps(photo: Thumbnail, other: Thumbnail, inverse_distances: Tensor) -> np.ndarray:
    """Returns [D, h, w, 2] where every nth pixel of the photo shows in the other."""
    rays = _coarse_rays(photo)
    # A point lies in the same direction from the other camera as its ray plus the baseline over its distance.
    seen_along = rays + inverse_distances[:, None, None, None] * (photo.position - other.position)
    places = other.locate(seen_along.flatten(0, 2) + other.position)
    return places.nan_to_num_(_OUTSIDE).view(len(inverse_distances), *rays.shape[:2], 2).numpy()


def _coarse_rays(photo: Thumbnail) -> Tensor:
    """[h, w, 3] the ray of every nth pixel. Beyond the last pixel, the grid goes on in a straight line."""
    image = photo.directions.view(photo.height, photo.width, 3).numpy()
    padding = [(0, -(side - 1) % _WARP_STEP) for side in image.shape[:2]]
    padded = np.pad(image, [*padding, (0, 0)], mode="reflect", reflect_type="odd")
    return torch.from_numpy(padded[::_WARP_STEP, ::_WARP_STEP].copy())


def _enlarged(coarse: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Interpolates [h, w, 2], whose entries are those of every nth pixel, to [H, W, 2]."""
    shrink = np.array([[1 / _WARP_STEP, 0, 0], [0, 1 / _WARP_STEP, 0]])
    return cv2.warpAffine(coarse, shrink, size[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
