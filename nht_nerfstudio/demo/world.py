"""The demo's world: a round brick room with a few objects on its tiled floor.

The photos ship inside scikit-image. The gravel (CC0Textures), the cat (Stefan van der Walt) and the coffee
(Rachel Michetti) are CC0; the rocket (SpaceX) and the Hubble deep field (NASA) are in the public domain.
"""

from functools import cache
from importlib.resources import files

import numpy as np
from PIL import Image, ImageOps

from nht_nerfstudio.demo.tracer import Array, Cube, Cylinder, Disc, Shape, Sphere, Surface, Wall, World

GAMMA = 2.2
OBJECT_NAMES = ("floor", "wall", "ceiling", "box", "tin", "glossy ball", "beach ball")
"""An object's id is its index here."""

_ROOM_RADIUS, _ROOM_HEIGHT = 4.2, 4.0
_CREAM, _TEAL, _NAVY, _RED, _YELLOW = (240, 232, 214), (38, 140, 150), (28, 52, 96), (214, 58, 48), (246, 186, 50)


@cache
def demo_world() -> World:
    """The floor is at z = 0, and the objects stand about the z axis."""
    parts: dict[str, tuple[Shape, Image.Image, float]] = {
        "floor": (Disc(0, _ROOM_RADIUS, facing=1), _floor(), 0.0),
        "wall": (Wall(_ROOM_RADIUS, _ROOM_HEIGHT), _wall(), 0.0),
        "ceiling": (Disc(_ROOM_HEIGHT, _ROOM_RADIUS, facing=-1), _ceiling(), 0.0),
        "box": (Cube((-0.45, -0.62, 0.45), half_side=0.45, yaw=0.45), _box(), 0.0),
        "tin": (Cylinder((-0.55, 0.72, 0.55), radius=0.34, half_height=0.55), _tin(), 0.0),
        "glossy ball": (Sphere((0.55, 0.4, 0.45), radius=0.45), Image.new("RGB", (2, 2), (186, 16, 26)), 0.08),
        "beach ball": (Sphere((0.78, -0.62, 0.26), radius=0.26), _beach_ball(), 0.0),
    }
    surfaces = tuple(Surface(name, parts[name][0], _linear(parts[name][1]), parts[name][2]) for name in OBJECT_NAMES)
    return World(
        surfaces,
        lamp=(1.2, -2.4, 3.5),
        lamp_radius=0.3,
        lamp_color=(0.85, 0.78, 0.65),
        ambient_color=(0.44, 0.47, 0.54),
    )


def surface_distances(points: Array) -> Array:
    """[P]: the distance from points [P, 3], in the capture's coordinates, to the nearest true surface."""
    columns = np.asarray(points, dtype=np.float64).T
    return np.min([surface.shape.distance(columns) for surface in demo_world().surfaces], axis=0)


def _floor() -> Image.Image:
    tiles, side = 14, 48
    index, within = np.divmod(np.arange(tiles * side), side)
    colors = np.array([_CREAM, (120, 160, 164)], dtype=np.float32)[(index[:, None] + index) % 2]
    colors[within == 0] = colors[:, within == 0] = (128, 120, 110)
    return _grainy(colors)


def _wall() -> Image.Image:
    bays, width, height = 6, 320, 290
    course, y = np.divmod(np.arange(height)[:, None], 10)
    brick, x = np.divmod((np.arange(bays * width) + 12 * course) % (bays * width), 24)
    firing = np.random.default_rng(0).random((course.max() + 1, brick.max() + 1, 1))[course, brick]
    colors = (176, 104, 80) + firing * (40, 50, 42)
    colors[(x == 0) | (y == 0)] = (226, 216, 200)
    wall = _grainy(colors)
    wall.paste(_CREAM, (0, height - 12, bays * width, height))
    pictures = [_framed(name, (124, 84), _CREAM, 5) for name in ("coffee.png", "rocket.jpg", "hubble_deep_field.jpg")]
    for bay in range(bays):
        wall.paste(pictures[bay % len(pictures)], (bay * width + 98, height - 118))
    return wall


def _ceiling() -> Image.Image:
    """Skylights, for the glossy ball to mirror."""
    ceiling = Image.new("RGB", (64, 64), (150, 140, 130))
    for left in (14, 34):
        for top in (14, 34):
            ceiling.paste((255, 255, 255), (left, top, left + 16, top + 16))
    return ceiling


def _box() -> Image.Image:
    side = 128
    panels = Image.new("RGB", (3 * side, side))
    for number, name in enumerate(("chelsea.png", "coffee.png", "hubble_deep_field.jpg")):
        panels.paste(_framed(name, (side, side), _YELLOW, 6), (number * side, 0))
    return panels


def _tin() -> Image.Image:
    width, height, lid = 255, 172, 41
    tin = Image.new("RGB", (width, height), _CREAM)
    for top in range(0, lid - 8, 14):
        tin.paste(_TEAL, (0, top, width, top + 7))
    label = _framed("rocket.jpg", (width // 3, height - lid - 12), _TEAL, 3)
    for left in range(0, width, label.width):
        tin.paste(label, (left, lid + 6))
    return tin


def _beach_ball() -> Image.Image:
    gores, width, height, cap = (_YELLOW, _CREAM, _TEAL, _CREAM, _RED, _CREAM, _NAVY, _CREAM), 32, 128, 10
    ball = Image.new("RGB", (len(gores) * width, height), _CREAM)
    for number, color in enumerate(gores):
        ball.paste(color, (number * width, cap, (number + 1) * width, height - cap))
    return ball


def _grainy(colors: Array) -> Image.Image:
    """Colours [H, W, 3] up to 255, mottled by the photo of gravel."""
    side, (height, width, _) = 256, colors.shape
    grain = 0.84 + 0.3 * np.asarray(_photo("gravel.png", (side, side)), dtype=np.float32) / 255
    grain = np.tile(grain, (height // side + 1, width // side + 1, 1))[:height, :width]
    return Image.fromarray((colors * grain).clip(0, 255).astype(np.uint8))


def _framed(name: str, size: tuple[int, int], color: tuple[int, int, int], border: int) -> Image.Image:
    return ImageOps.expand(_photo(name, (size[0] - 2 * border, size[1] - 2 * border)), border, color)


def _photo(name: str, size: tuple[int, int]) -> Image.Image:
    return ImageOps.fit(_original(name), size, Image.Resampling.HAMMING)


@cache
def _original(name: str) -> Image.Image:
    """Read from the package's own files, as scikit-image's loaders may download."""
    with (files("skimage") / "data" / name).open("rb") as file:
        return Image.open(file).convert("RGB")


def _linear(image: Image.Image) -> Array:
    return np.ascontiguousarray((np.asarray(image, dtype=np.float32) / 255).transpose(2, 0, 1) ** GAMMA)
