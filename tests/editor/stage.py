"""A red ball with a dark inside on a grey floor, and a ring of cameras that look down at it."""

import math

import torch

from nht_nerfstudio.primitives import KINDS, Primitives
from nht_nerfstudio.primitives.ellipsoid import quats_from_z
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import even_directions
from nht_nerfstudio.scene.scene import Scene
from nht_nerfstudio.scene.viewpoints import Viewpoint, looking_at, pinhole

UP = torch.tensor([0, 0, 1.0])
CENTRE, RADIUS = torch.tensor([0, 0, 0.45]), 0.5


def discs(means, normals, size, colour, thickness=0.1, opacity=4.0):
    count = len(means)
    features = torch.zeros(count, 48)
    features[:, :3] = (torch.tensor(colour) - 0.5) / 0.2821
    scales = (size * torch.tensor([1, 1, thickness])).log().repeat(count, 1)
    quats = quats_from_z(normals.expand(count, 3) + 1e-4)
    return Primitives(KINDS["gaussian"], means, quats, scales, torch.full((count,), opacity), features)


def square(half_side, count):
    steps = torch.linspace(-half_side, half_side, count)
    return torch.nn.functional.pad(torch.cartesian_prod(steps, steps), (0, 1))


def scene_of(primitives, poses, focal=70.0):
    viewpoints = tuple(Viewpoint(pinhole(64, 48, focal), pose) for pose in poses)
    return Scene(primitives, torch.empty(0), Appearance(feature_encoding="sh"), (0.0, 0.0, 0.0), viewpoints=viewpoints)


def ring_poses(count=10, arc=math.tau):
    angles = [arc * index / count for index in range(count)]
    return [looking_at(CENTRE, torch.tensor([2.2 * math.sin(one), -2.2 * math.cos(one), 1.7]), UP) for one in angles]


_outwards = even_directions(500).float()
BALL = discs(CENTRE + RADIUS * _outwards, _outwards, 0.05, (0.9, 0.1, 0.1))
INSIDE = discs(torch.tensor([0, 0, 0.15]) + 0.1 * _outwards[::25], UP, 0.04, (0.0, 0.0, 0.0), thickness=1)
FLOOR = discs(square(1.5, 30), UP, 0.07, (0.6, 0.6, 0.6))
STAGE = scene_of(BALL.joined(INSIDE, FLOOR), ring_poses())
