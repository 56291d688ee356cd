"""A living room with plain walls and a window on the sky. It is 4 by 5 by 2.6 metres, about the z axis."""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from nht_nerfstudio.demo.shapes import Box, Cylinder, Panel, Sphere
from nht_nerfstudio.demo.stage import Lamp, Stage
from nht_nerfstudio.demo.textures import framed, linear, mottled, noise, painted, plain
from nht_nerfstudio.demo.tracer import Surface
from nht_nerfstudio.demo.vectors import Array

INTERIOR = Box((-2, -2.5, 0), (2, 2.5, 2.6))

_WINDOW_LEFT, _WINDOW_RIGHT = -0.9, 0.6  # The window is in the wall at +y.
_WINDOW_BOTTOM, _WINDOW_TOP = 0.85, 2.15
_WHITE = (240, 238, 232)


@cache
def room_stage() -> Stage:
    return Stage(
        surfaces=(*_shell(), *_woodwork(), *_furniture(), *_pictures()),
        bounds=INTERIOR,
        lamps=(
            Lamp((0.3, -0.2, 2.35), (0.85, 0.76, 0.62), reach=2.4),
            Lamp((-0.15, 2.5, 1.6), (0.6, 0.68, 0.8), reach=2.2),  # This is the daylight from the window.
        ),
        ambient_color=(0.46, 0.46, 0.48),
        backdrop=_sky(),
    )


def _shell() -> Iterator[Surface]:
    (west, south, _), (east, north, top) = INTERIOR.low, INTERIOR.high
    yield Surface("floor", Panel(INTERIOR.low, (east, north, 0), (0, 0, 1)), _floorboards())
    yield Surface("ceiling", Panel((west, south, top), INTERIOR.high, (0, 0, -1)), plain(_WHITE))
    paint = plain((226, 218, 202))
    yield Surface("wall", Panel(INTERIOR.low, (west, north, top), (1, 0, 0)), plain((186, 204, 196)))
    yield Surface("wall", Panel((east, south, 0), INTERIOR.high, (-1, 0, 0)), paint)
    yield Surface("wall", Panel(INTERIOR.low, (east, south, top), (0, 1, 0)), paint)
    for left, right, lower, upper in (
        (west, _WINDOW_LEFT, 0, top),
        (_WINDOW_RIGHT, east, 0, top),
        (_WINDOW_LEFT, _WINDOW_RIGHT, 0, _WINDOW_BOTTOM),
        (_WINDOW_LEFT, _WINDOW_RIGHT, _WINDOW_TOP, top),
    ):
        yield Surface("wall", Panel((left, north, lower), (right, north, upper), (0, -1, 0)), paint)


def _woodwork() -> Iterator[Surface]:
    (west, south, _), (east, north, _) = INTERIOR.low, INTERIOR.high
    white = plain(_WHITE)
    for y in (south, north):
        yield Surface("skirting board", Box((west, y - 0.02, 0), (east, y + 0.02, 0.1)), white)
    for x in (west, east):
        yield Surface("skirting board", Box((x - 0.02, south, 0), (x + 0.02, north, 0.1)), white)
    inner, outer = north - 0.02, north + 0.1
    for x in (_WINDOW_LEFT, (_WINDOW_LEFT + _WINDOW_RIGHT) / 2, _WINDOW_RIGHT):
        yield Surface("window", Box((x - 0.025, inner, _WINDOW_BOTTOM), (x + 0.025, outer, _WINDOW_TOP)), white)
    for z, front in ((_WINDOW_BOTTOM, north - 0.1), (_WINDOW_TOP, north - 0.03)):
        rail = Box((_WINDOW_LEFT - 0.05, front, z - 0.025), (_WINDOW_RIGHT + 0.05, outer, z + 0.025))
        yield Surface("window", rail, white)
    door = mottled((168, 124, 84), (128, 256), (20, 3), 0.08, seed=1)
    yield Surface("door", Box((0.6, south, 0), (1.45, south + 0.04, 2.05)), door)


def _furniture() -> Iterator[Surface]:
    wood = mottled((128, 84, 54), (192, 128), (3, 16), 0.12, seed=2)
    yield Surface("table", Box((-0.55, 0.75, 0.4), (0.45, 1.4, 0.45)), wood, gloss=0.05)
    for x, y in product((-0.48, 0.38), (0.82, 1.33)):
        yield Surface("table", Cylinder((x, y, 0.2), radius=0.025, half_height=0.2), plain((70, 50, 38)))
    yield Surface("vase", Sphere((0.15, 1.1, 0.58), 0.14), plain((24, 70, 160)), gloss=0.1)
    yield Surface("vase", Cylinder((0.15, 1.1, 0.76), radius=0.045, half_height=0.06), plain((24, 70, 160)), gloss=0.1)
    cover = linear(framed("hubble_deep_field.jpg", (48, 64), (220, 180, 60), 4))
    yield Surface("book", Box((-0.42, 0.88, 0.45), (-0.18, 1.2, 0.49)), cover)

    fabric = mottled((156, 62, 56), (192, 128), (24, 14), 0.1, seed=3)
    yield Surface("sofa", Box((-1.85, 0.3, 0), (-1.15, 1.9, 0.42)), fabric)
    yield Surface("sofa", Box((-1.97, 0.3, 0), (-1.75, 1.9, 0.85)), fabric)
    for y in (0.12, 1.9):
        yield Surface("sofa", Box((-1.97, y, 0), (-1.12, y + 0.18, 0.6)), fabric)

    yield Surface("bookcase", Box((1.0, 2.15, 0), (1.85, 2.47, 1.15)), wood)
    yield Surface("books", Panel((1.04, 2.148, 0.06), (1.81, 2.148, 1.11), (0, -1, 0)), _books())
    pine = mottled((196, 160, 112), (192, 128), (3, 14), 0.09, seed=4)
    yield Surface("sideboard", Box((1.55, -0.7, 0), (1.97, 0.7, 0.72)), pine)
    yield Surface("steel ball", Sphere((1.76, 0.35, 0.85), 0.13), plain((120, 120, 124)), gloss=0.6)
    wool = mottled((214, 168, 60), (256, 96), (36, 12), 0.12, seed=5)
    yield Surface("stool", Cylinder((-1.2, -1.8, 0.21), radius=0.28, half_height=0.21), wool)


def _pictures() -> Iterator[Surface]:
    for name, box in (
        ("coffee.png", Box((-2, 0.7, 1.15), (-1.97, 1.5, 1.7))),
        ("chelsea.png", Box((1.97, -0.4, 1.1), (2, 0.4, 1.65))),
        ("rocket.jpg", Box((-1.0, -2.5, 1.05), (-0.2, -2.47, 1.6))),
    ):
        yield Surface("picture", box, linear(framed(name, (128, 88), (50, 40, 34), 5)))


def _floorboards() -> Array:
    """Each texel covers a square centimetre. A rug lies under the table."""
    size = width, height = 400, 500
    board, across = np.divmod(np.arange(width), 16)
    random = np.random.default_rng(6)
    piece, along = np.divmod(np.arange(height)[:, None] + random.integers(110, size=board.max() + 1)[board], 110)
    shades = random.uniform(0.85, 1.12, (piece.max() + 1, board.max() + 1))[piece, board]
    shades *= (1 + 0.07 * noise(size, (70, 16), seed=7)) * np.where((across == 0) | (along == 0), 0.65, 1)
    colors = np.array((178, 136, 94)) * shades[..., None]

    pattern = noise((170, 150), (14, 12), seed=8, octaves=2)
    palette = np.array([(44, 70, 104), (206, 196, 172), (70, 124, 128)])
    colors[75:225, 115:285] = palette[0]
    colors[81:219, 121:279] = palette[np.digitize(pattern, (-0.5, 0.5))][6:-6, 6:-6]
    return painted(colors)


def _books() -> Array:
    random = np.random.default_rng(9)
    width, shelf = 120, 54
    colors = np.full((3 * shelf, width, 3), (40, 28, 22))
    for bottom in range(shelf, 3 * shelf + 1, shelf):
        colors[bottom - 4 : bottom] = (128, 84, 54)
        edges = np.cumsum(random.integers(4, 9, size=width // 4))
        for left, right in zip((0, *edges[:-1]), edges, strict=True):
            top = bottom - random.integers(32, 50)
            colors[top : bottom - 4, left : right - 1] = random.integers(50, 220, size=3)
            colors[top + 6 : top + 10, left : right - 1] = (226, 216, 190)
    return painted(colors)


def _sky() -> Array:
    """The sky pales towards a horizon of hazy hills, and has some clouds."""
    size = width, height = 1440, 720
    elevation = np.linspace(90, -90, height, dtype=np.float32)[:, None, None]
    colors = _blend(np.array((206, 224, 240)), np.array((84, 140, 222)), np.sqrt(elevation.clip(0) / 35))
    clouds = noise(size, (30, 48), seed=10, octaves=4)[..., None]
    colors = _blend(colors, np.array((250, 250, 252)), (clouds - 0.3) * (elevation / 5).clip(0, 1))
    land = _blend(np.array((140, 164, 176)), np.array((96, 130, 84)), -elevation / 9)
    land = land * (1 + 0.04 * noise(size, (60, 120), seed=11, octaves=2)[..., None])
    ridge = 0.3 + 0.6 * noise((width, 1), (36, 1), seed=12)[..., None]
    return painted(_blend(colors, land, (ridge - elevation) * 3))


def _blend(first: Array, second: Array, share: Array) -> Array:
    return first + (second - first) * share.clip(0, 1)
