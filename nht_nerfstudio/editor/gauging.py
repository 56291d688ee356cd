"""Levelling a scene and giving it units. No primitive moves: these set the coordinates that exports are written in."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import cross

from nht_nerfstudio.data.units import rotation_onto_z
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.scene.scene import Scene, viewpoints_of

# Three points are in a line if their triangle has less than this share of the square on its longest side.
_THINNEST = 0.02


def levelled(scene: Scene, points: Tensor) -> Scene:
    """Takes the plane through three points [3, 3] for the floor, z = 0. Up is the side on which the cameras are."""
    points = points.double()
    edges = points - points.roll(1, 0)
    normal = cross(edges[0], edges[1])
    if not normal.norm() / 2 > _THINNEST * edges.square().sum(1).max():
        raise InputError("The three points lie in a line. Pick corners of a wide triangle on the floor.")
    middle = points.mean(0)
    cameras = torch.stack([viewpoint.pose[:, 3] for viewpoint in viewpoints_of(scene)])
    up = normal / normal.norm() * (1 if ((cameras - middle) @ normal).median() >= 0 else -1)
    to_capture = torch.eye(4, dtype=torch.float64)
    to_capture[:3, :3] = scene.to_capture[:3, 0].norm() * torch.from_numpy(rotation_onto_z(up.numpy()))
    to_capture[:3, 3] = -to_capture[:3, :3] @ middle
    return replace(scene, to_capture=to_capture, presentation=scene.presentation._replace(up=tuple(up.tolist())))


def scaled(scene: Scene, ends: Tensor, length: float, unit: str) -> Scene:
    """Makes the distance between two points [2, 3] so many units."""
    present = float(scene.to_capture[:3, 0].norm() * (ends[0] - ends[1]).norm())
    if not (present > 0 and 1e-9 < length / present < 1e9 and math.isfinite(length)):
        raise InputError("Pick two different points, and give their distance as a number above 0.")
    to_capture = scene.to_capture.clone()
    to_capture[:3] *= length / present
    return replace(scene, to_capture=to_capture, presentation=scene.presentation._replace(unit=unit))
