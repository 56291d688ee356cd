"""The demo's world: a round brick room with a few objects on its tiled floor."""

from functools import cache

import numpy as np
from PIL import Image

from nht_nerfstudio.demo.shapes import Cube, Cylinder, Disc, Sphere, Wall
from nht_nerfstudio.demo.textures import framed, grainy, linear
from nht_nerfstudio.demo.tracer import Surface, World
from nht_nerfstudio.demo.vectors import Array

OBJECT_NAMES = ("floor", "wall", "ceiling", "box", "tin", "glossy ball", "beach ball")
"""An object's id is its index here."""

_ROOM_RADIUS = 4.2
_ROOM_HEIGHT = 4.0

_CREAM = (240, 232, 214)
_TEAL = (38, 140, 150)
_NAVY = (28, 52, 96)
_RED = (214, 58, 48)
_YELLOW = (246, 186, 50)


@cache
def demo_world() -> World:
    """The floor is at z = 0, and the objects stand about the z axis."""
    surfaces = (
        Surface("floor", Disc(0, _ROOM_RADIUS, facing=1), linear(_floor())),
        Surface("wall", Wall(_ROOM_RADIUS, _ROOM_HEIGHT), linear(_wall())),
        Surface("ceiling", Disc(_ROOM_HEIGHT, _ROOM_RADIUS, facing=-1), linear(_ceiling())),
        Surface("box", Cube((-0.45, -0.62, 0.45), half_side=0.45, yaw=0.45), linear(_box())),
        Surface("tin", Cylinder((-0.55, 0.72, 0.55), radius=0.34, half_height=0.55), linear(_tin())),
        Surface("glossy ball", Sphere((0.55, 0.4, 0.45), radius=0.45), linear(_glossy_ball()), gloss=0.08),
        Surface("beach ball", Sphere((0.78, -0.62, 0.26), radius=0.26), linear(_beach_ball())),
    )
    assert tuple(surface.name for surface in surfaces) == OBJECT_NAMES
    return World(
        surfaces,
        lamp=(1.2, -2.4, 3.5),
        lamp_radius=0.3,
        lamp_color=(0.85, 0.78, 0.65),
        ambient_color=(0.44, 0.47, 0.54),
    )


def surface_distances(points: Array) -> Array:
    """Returns the [P] distances from points [P, 3], in the capture's coordinates, to the nearest true surface."""
    columns = np.asarray(points, dtype=np.float64).T
    return np.min([surface.shape.distance(columns) for surface in demo_world().surfaces], axis=0)


def _floor() -> Image.Image:
    tiles = 14
    tile_side = 48
    tile, within_tile = np.divmod(np.arange(tiles * tile_side), tile_side)
    checkerboard = (tile[:, None] + tile) % 2
    colors = np.array([_CREAM, (120, 160, 164)], dtype=np.float32)[checkerboard]
    grout = (128, 120, 110)
    colors[within_tile == 0] = grout
    colors[:, within_tile == 0] = grout
    return grainy(colors)


def _wall() -> Image.Image:
    bays = 6
    width, height = 320, 290  # This is the size of one bay, which holds one picture.
    course, y = np.divmod(np.arange(height)[:, None], 10)
    # Each course of bricks is shifted by half a brick.
    brick, x = np.divmod((np.arange(bays * width) + 12 * course) % (bays * width), 24)
    shades = np.random.default_rng(0).random((course.max() + 1, brick.max() + 1, 1))
    colors = (176, 104, 80) + shades[course, brick] * (40, 50, 42)
    is_mortar = (x == 0) | (y == 0)
    colors[is_mortar] = (226, 216, 200)
    wall = grainy(colors)
    wall.paste(_CREAM, (0, height - 12, bays * width, height))
    pictures = [framed(name, (124, 84), _CREAM, 5) for name in ("coffee.png", "rocket.jpg", "hubble_deep_field.jpg")]
    for bay in range(bays):
        wall.paste(pictures[bay % len(pictures)], (bay * width + 98, height - 118))
    return wall


def _ceiling() -> Image.Image:
    """The ceiling has skylights, so that the glossy ball has something to mirror."""
    ceiling = Image.new("RGB", (64, 64), (150, 140, 130))
    for left in (14, 34):
        for top in (14, 34):
            ceiling.paste((255, 255, 255), (left, top, left + 16, top + 16))
    return ceiling


def _box() -> Image.Image:
    side = 128
    panels = Image.new("RGB", (3 * side, side))
    for number, name in enumerate(("chelsea.png", "coffee.png", "hubble_deep_field.jpg")):
        panels.paste(framed(name, (side, side), _YELLOW, 6), (number * side, 0))
    return panels


def _tin() -> Image.Image:
    width, height = 255, 172
    lid = 41  # So many rows at the top of the texture cover the lid.
    tin = Image.new("RGB", (width, height), _CREAM)
    for top in range(0, lid - 8, 14):
        tin.paste(_TEAL, (0, top, width, top + 7))
    label = framed("rocket.jpg", (width // 3, height - lid - 12), _TEAL, 3)
    for left in range(0, width, label.width):
        tin.paste(label, (left, lid + 6))
    return tin


def _glossy_ball() -> Image.Image:
    return Image.new("RGB", (2, 2), (186, 16, 26))


def _beach_ball() -> Image.Image:
    stripes = (_YELLOW, _CREAM, _TEAL, _CREAM, _RED, _CREAM, _NAVY, _CREAM)
    width, height = 32, 128  # This is the size of one stripe.
    cap = 10
    ball = Image.new("RGB", (len(stripes) * width, height), _CREAM)
    for number, color in enumerate(stripes):
        ball.paste(color, (number * width, cap, (number + 1) * width, height - cap))
    return ball
