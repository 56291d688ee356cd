"""A plain room, street and field, each with cameras as it would be filmed."""

import math

import torch

from nht_nerfstudio.scene.viewpoints import looking_at
from tests.editor.stage import UP, discs, scene_of, square


def box(half_sides):
    """The six walls of a box round the origin."""
    walls = []
    for axis in range(3):
        for side in (-1, 1):
            normal = torch.eye(3)[axis]
            means = (square(1, 24).roll(axis + 1, 1) + side * normal) * torch.tensor(half_sides)
            walls.append(discs(means, normal, 0.04 * max(half_sides), (0.3 + 0.2 * axis, 0.5, 0.5 + 0.3 * side), 0.01))
    return walls[0].joined(*walls[1:])


def facing(position, *direction):
    position = torch.tensor(position, dtype=torch.float32)
    return looking_at(position + torch.tensor(direction), position, UP)


_turns = [(math.cos(index * math.tau / 12), math.sin(index * math.tau / 12)) for index in range(12)]
ROOM = scene_of(box((2.0, 2.0, 1.2)), [facing((1.2 * y, 1.2 * x, 0), y, x, 0) for x, y in _turns], focal=50)
STREET = scene_of(box((1.0, 6.0, 1.0)), [facing((0.1 * (y % 2), y / 2, 0), 0, 1, 0) for y in range(-10, 8)], focal=40)
FIELD = scene_of(
    discs(square(6, 30), UP, 0.3, (0.3, 0.6, 0.3)),
    [facing((x, y, 2), 0, 0.05 * (-1) ** x, -1) for x in (-3, 0, 3, 4) for y in (-3, -1, 1, 3)],
)
