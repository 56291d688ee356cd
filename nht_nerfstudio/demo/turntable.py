"""A toy soldier on a turntable, before a nearly black cloth. He stands on z = 0, faces +x and is about 1 high."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from PIL import Image, ImageDraw

from nht_nerfstudio.demo.shapes import Box, Cylinder, Sphere
from nht_nerfstudio.demo.stage import Lamp, Stage
from nht_nerfstudio.demo.textures import framed, grainy, linear, mottled, noise, painted, plain
from nht_nerfstudio.demo.tracer import Surface
from nht_nerfstudio.demo.vectors import Array

_GOLD = (226, 176, 60)
_CREAM = (238, 228, 206)
_SKIN = (232, 184, 148)
_RED = (196, 44, 40)
_NAVY = (36, 54, 112)


@cache
def turntable_stage() -> Stage:
    """The coordinates are the object's, and the lamps are fixed to it."""
    marble = mottled((176, 170, 160), (384, 96), (30, 8), 0.14, seed=1)
    return Stage(
        surfaces=(Surface("disc", Cylinder((0, 0, -0.025), radius=0.42, half_height=0.025), marble), *_soldier()),
        bounds=Box((-0.5, -0.5, -0.1), (0.5, 0.5, 1.1)),
        lamps=(
            Lamp((1.8, -1.4, 2.4), (0.95, 0.9, 0.8), reach=6),
            Lamp((-1.6, 1.8, 1.2), (0.55, 0.58, 0.66), reach=6),
        ),
        ambient_color=(0.5, 0.5, 0.52),
        backdrop=_cloth(),
    )


def _soldier() -> Iterator[Surface]:
    trousers = mottled(_CREAM, (96, 64), (14, 3), 0.1, seed=2)
    sleeve = mottled(_RED, (64, 64), (8, 8), 0.14, seed=3)
    for side in (-1, 1):
        yield Surface("boot", Sphere((0.03, 0.085 * side, 0.04), 0.08), plain((60, 38, 28)), gloss=0.06)
        yield Surface("leg", Cylinder((0, 0.08 * side, 0.17), radius=0.06, half_height=0.12), trousers)
        yield Surface("arm", Cylinder((0, 0.21 * side, 0.45), radius=0.045, half_height=0.11), sleeve)
        yield Surface("shoulder", Sphere((0, 0.195 * side, 0.56), 0.062), plain(_GOLD), gloss=0.2)
        yield Surface("hand", Sphere((0.015, 0.215 * side, 0.315), 0.05), plain(_SKIN))
    yield Surface("coat", Cylinder((0, 0, 0.43), radius=0.165, half_height=0.16), _coat())
    pack = linear(framed("chelsea.png", (64, 64), (110, 76, 44), 5))
    yield Surface("pack", Box((-0.25, -0.1, 0.35), (-0.14, 0.1, 0.55)), pack)
    yield Surface("head", Sphere((0, 0, 0.71), 0.145), _face())
    yield Surface("nose", Sphere((0.148, 0, 0.7), 0.026), plain((222, 120, 100)), gloss=0.04)
    yield Surface("brim", Cylinder((0.015, 0, 0.8), radius=0.16, half_height=0.008), plain(_GOLD))
    hat = mottled(_NAVY, (128, 64), (16, 8), 0.18, seed=4)
    yield Surface("hat", Cylinder((0, 0, 0.875), radius=0.115, half_height=0.075), hat)
    yield Surface("bobble", Sphere((0, 0, 0.985), 0.045), plain(_RED), gloss=0.08)
    yield Surface("staff", Cylinder((0.06, -0.255, 0.42), radius=0.011, half_height=0.42), plain((170, 124, 76)))
    yield Surface("knob", Sphere((0.06, -0.255, 0.86), 0.035), plain(_GOLD), gloss=0.3)
    drum = linear(Image.fromarray(np.tile(np.asarray(framed("coffee.png", (64, 80), _CREAM, 3)), (1, 3, 1))))
    yield Surface("drum", Cylinder((0.2, 0.22, 0.07), radius=0.095, half_height=0.07), drum)
    yield Surface("ball", Sphere((-0.23, -0.18, 0.085), 0.085), plain((24, 130, 96)), gloss=0.1)


def _coat() -> Array:
    """The front is in the middle of the texture, and the top third covers the shoulders."""
    coat = Image.new("RGB", (320, 150), _RED)
    draw = ImageDraw.Draw(coat)
    draw.rectangle((138, 50, 182, 150), _NAVY)
    for y in range(58, 112, 14):
        draw.line((140, y + 3, 180, y + 3), _CREAM, 2)
        for x in (138, 176):
            draw.ellipse((x, y, x + 7, y + 7), _GOLD)
    draw.rectangle((0, 118, 320, 130), _CREAM)
    draw.rectangle((152, 115, 168, 133), _GOLD)
    for x in range(0, 320, 16):
        draw.polygon([(x, 149), (x + 8, 137), (x + 16, 149)], _GOLD)
    return linear(grainy(np.asarray(coat)))


def _face() -> Array:
    hair = (120, 76, 44) * (1 + 0.2 * noise((256, 128), (40, 5), seed=5)[..., None])
    head = Image.fromarray(hair.clip(0, 255).astype(np.uint8))
    draw = ImageDraw.Draw(head)
    draw.ellipse((78, 20, 178, 124), _SKIN)
    for x in (112, 144):
        draw.ellipse((x - 7, 51, x + 7, 63), (250, 250, 250))
        draw.ellipse((x - 3, 53, x + 3, 61), _NAVY)
    for x in (102, 154):
        draw.ellipse((x - 7, 68, x + 7, 80), (226, 130, 116))
    draw.arc((112, 68, 144, 90), 20, 160, (130, 40, 36), 3)
    return linear(head)


def _cloth() -> Array:
    """The cloth hangs in soft folds, and is between 3 and 8 % grey."""
    size = (720, 360)
    folds = noise(size, (70, 5), seed=6, octaves=2) + 0.6 * noise(size, (14, 10), seed=7, octaves=1)
    grey = 255 * (0.055 + 0.024 * np.tanh(0.6 * folds))
    return painted(np.repeat(grey[..., None], 3, axis=2))
