"""Materials for the textures of the generated worlds.

The photos ship inside scikit-image. The gravel (CC0Textures), the cat (Stefan van der Walt) and the coffee
(Rachel Michetti) are CC0; the rocket (SpaceX) and the Hubble deep field (NASA) are in the public domain.
"""

from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image, ImageOps

from nht_nerfstudio.demo.vectors import Array

GAMMA = 2.2

Color = tuple[int, int, int]


def plain(color: Color) -> Array:
    """Returns a texture of one colour."""
    return linear(Image.new("RGB", (2, 2), color))


def painted(colors: Array) -> Array:
    """Returns colours [H, W, 3], which run up to 255, as a texture. They are not rounded."""
    return np.ascontiguousarray((colors.clip(0, 255).astype(np.float32) / 255).transpose(2, 0, 1) ** GAMMA)


def noise(size: tuple[int, int], cells: tuple[int, int], seed: int, octaves: int = 3) -> Array:
    """Returns [H, W] smooth noise with a deviation of 1. Its coarsest octave has `cells` bumps across and down."""
    random = np.random.default_rng(seed)
    total = np.zeros(size[::-1], dtype=np.float32)
    for octave in range(octaves):
        knots = random.standard_normal((cells[1] << octave, cells[0] << octave), dtype=np.float32)
        total += 0.6**octave * np.asarray(Image.fromarray(knots).resize(size, Image.Resampling.BICUBIC))
    return (total - total.mean()) / total.std()


def mottled(color: Color, size: tuple[int, int], cells: tuple[int, int], contrast: float, seed: int) -> Array:
    """Returns a texture whose brightness varies by the share `contrast`. Long cells give the grain of wood."""
    return painted(np.array(color) * (1 + contrast * noise(size, cells, seed)[..., None]))


def grainy(colors: Array) -> Image.Image:
    """Mottles colours [H, W, 3], which run up to 255, with the photo of gravel."""
    height, width, _ = colors.shape
    side = 256
    grain = 0.84 + 0.3 * np.asarray(photo("gravel.png", (side, side)), dtype=np.float32) / 255
    grain = np.tile(grain, (height // side + 1, width // side + 1, 1))[:height, :width]
    return Image.fromarray((colors * grain).clip(0, 255).astype(np.uint8))


def framed(name: str, size: tuple[int, int], color: Color, border: int) -> Image.Image:
    width, height = size
    return ImageOps.expand(photo(name, (width - 2 * border, height - 2 * border)), border, color)


def photo(name: str, size: tuple[int, int]) -> Image.Image:
    return ImageOps.fit(_original(name), size, Image.Resampling.HAMMING)


@cache
def _original(name: str) -> Image.Image:
    """Reads a photo from scikit-image's own files, because its loaders may download."""
    with (files("skimage") / "data" / name).open("rb") as file:
        return Image.open(file).convert("RGB")


def linear(image: Image.Image) -> Array:
    """Returns an image as a texture: [3, H, W] float32, linear."""
    return np.ascontiguousarray((np.asarray(image, dtype=np.float32) / 255).transpose(2, 0, 1) ** GAMMA)
