"""How far each place round the cameras is from the nearest surface, so that a visitor can slide along it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.primitives.axes import long_axes

_VOXELS = 150_000
_MOST_PRIMITIVES = 200_000
# A primitive is spread over so many points for each voxel's face that it covers, up to a bound.
_POINTS_PER_FACE = 4
_MOST_POINTS = 400
# A voxel is solid if its primitives cover this share of its face.
_SOLID = 0.3
MAX_CLEARANCE = 3.0
# No wall is within so many voxels of a camera, since someone stood there.
_CAMERA_CLEARANCE = 2.0


class Walls(NamedTuple):
    corner: Tensor
    """[3] the middle of the first voxel."""
    voxel: float
    clearances: np.ndarray
    """[X, Y, Z] the distance to the nearest solid voxel, in voxels, up to MAX_CLEARANCE."""


def find_walls(primitives: Primitives, cameras: Tensor, reach: float) -> Walls:
    """Covers all that lies within `reach` of the cameras' positions [C, 3]."""
    corner = cameras.amin(0) - reach
    sides = (cameras.amax(0) + reach - corner).double()
    voxel = max(float(sides.prod() / _VOXELS) ** (1 / 3), float(sides.max()) / 1000, 1e-20)
    shape = (sides / voxel).ceil().long() + 2

    points, areas = _spread(primitives, voxel)
    cells = ((points - corner) / voxel).round()
    is_inside = ((cells >= 0) & (cells < shape)).all(1)
    cover = torch.zeros(shape.tolist()).index_put_(tuple(cells[is_inside].long().T), areas[is_inside], accumulate=True)

    visited = np.zeros(cover.shape, dtype=bool)
    visited[tuple(((cameras - corner) / voxel).round().long().T.numpy())] = True
    is_solid = (cover > _SOLID).numpy() & (distance_transform_edt(~visited) > _CAMERA_CLEARANCE)
    clearances = distance_transform_edt(~is_solid) if is_solid.any() else np.full(cover.shape, math.inf)
    return Walls(corner, voxel, clearances.clip(max=MAX_CLEARANCE))


def _spread(primitives: Primitives, voxel: float) -> tuple[Tensor, Tensor]:
    """Returns points [P, 3] that are drawn from the primitives, and the opaque area of each, in voxels' faces."""
    stride = 1 + len(primitives.means) // _MOST_PRIMITIVES
    some = primitives.rows(slice(None, None, stride)).to("cpu")
    axes = long_axes(some)
    areas = (stride * math.tau * some.opacities.sigmoid() * (axes.norm(dim=2) / voxel).prod(1)).nan_to_num(0, 0, 0)
    # One that is far wider than its points can cover is sky or haze.
    counts = (_POINTS_PER_FACE * areas).ceil().clamp(1, _MOST_POINTS).long()
    owners = torch.repeat_interleave(counts)
    draws = torch.randn(len(owners), 2, 1, generator=torch.Generator().manual_seed(0))
    shares = (areas / counts).clamp(max=1 / _POINTS_PER_FACE)
    return some.centres[owners] + (draws * axes[owners]).sum(1), shares[owners]
