"""From a picture to the bytes of a file, and from a fitted texture to samples."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.image import nhti
from nht_nerfstudio.image.fit import Fit, smallest_file
from nht_nerfstudio.image.picture import Picture, check_size
from nht_nerfstudio.image.recipe import Recipe
from nht_nerfstudio.image.texture import Texture, centres
from nht_nerfstudio.image.tone import Samples, Tone
from nht_nerfstudio.render.native import threads_to_kernels

Crop = tuple[int, int, int, int]
"""A crop is its left, top, width and height, in the picture's pixels."""
ShowProgress = Callable[[Iterable[int]], Iterable[int]]
"""Passes the steps of a fit on, and may show them."""


def budget_for(picture: Picture, bpp: float | None, ratio: float | None) -> int:
    """Returns the most bytes that the file may take."""
    given = {name: value for name, value in (("bpp", bpp), ("ratio", ratio)) if value is not None}
    if len(given) != 1:
        raise InputError("Give the file's size as one of bpp and ratio, such as --bpp 0.5 or --ratio 50.")
    name, value = given.popitem()
    if not 0 < value < math.inf:
        raise InputError(f"{name} cannot be {value}. Give a number above 0.")
    wanted = value * picture.pixels / 8 if name == "bpp" else picture.raw_bytes / value
    budget = int(min(wanted, nhti.MAX_BYTES))
    least = smallest_file(picture.tone)
    if budget < least:
        if name == "bpp":
            remedy = f"at least {math.ceil(8000 * least / picture.pixels) / 1000:g}"
        else:
            remedy = f"at most {math.floor(1000 * picture.raw_bytes / least) / 1000:g}"
        raise InputError(f"{name} {value:g} leaves {budget} bytes, and a file needs {least}. Make {name} {remedy}.")
    return budget


def encode(
    picture: Picture, budget: int, steps: int, device: torch.device, show_progress: ShowProgress = iter
) -> bytes:
    if steps < 1:
        raise InputError(f"steps cannot be {steps}. Give 1 or more.")
    tone = picture.tone
    try:
        with threads_to_kernels(), torch.inference_mode(False), torch.enable_grad():
            target = torch.from_numpy(tone.to_unit(picture.samples)).to(device)
            fit = Fit(target, tone, budget, Recipe(steps))
            for _ in show_progress(fit):
                pass
            return fit.data
    except torch.cuda.OutOfMemoryError:
        raise InputError(
            f"{device} has too little memory for {picture.pixels / 1e6:.1f} megapixels. "
            'To fit on the CPU, set CUDA_VISIBLE_DEVICES= or give device="cpu".'
        ) from None


def draw(tone: Tone, texture: Texture, crop: Crop | None = None, size: tuple[int, int] | None = None) -> Samples:
    """Draws the crop at `size`. A pixel that covers several of the picture's is the mean of as many points."""
    lattice = texture.lattice
    left, top, crop_width, crop_height = crop or (0, 0, lattice.width, lattice.height)
    is_empty = min(crop_width, crop_height) < 1
    if is_empty or min(left, top) < 0 or left + crop_width > lattice.width or top + crop_height > lattice.height:
        raise InputError(
            f"crop {crop} is not within the {lattice.width}x{lattice.height} picture. "
            "Give its left, top, width and height."
        )
    width, height = size or (crop_width, crop_height)
    check_size(width, height, "size")

    # Each pixel is supersampled with so many points across and down.
    across = math.ceil(crop_width / width)
    down = math.ceil(crop_height / height)
    x = centres(width * across, left, crop_width)
    y = centres(height * down, top, crop_height)
    samples = np.empty((height, width, tone.channels), tone.dtype)
    with threads_to_kernels():
        for band in texture.bands(x, y, row_multiple=down):
            values = tone.from_unit(band.planes.numpy())
            if across * down > 1:
                values = values.reshape(-1, down, width, across, tone.channels).mean((1, 3), dtype=np.float64)
            samples[band.rows.start // down : band.rows.stop // down] = tone.rounded(values)
    return samples
