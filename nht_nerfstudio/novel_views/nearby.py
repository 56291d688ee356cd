"""Further cameras that stay near the start cameras, where a scene's training has made it look right."""

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.novel_views.extent import SceneExtent
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, looking_at, pose_coordinates

_NEIGHBOURS = 4
# A camera is shifted by about this share of its distance from what it sees, and turned by about this many radians.
_JITTER = 0.04
# At most this share of the new cameras is aimed at primitives that no start camera has in its picture.
_MAX_AIMED_SHARE = 0.4
_AIM_CANDIDATES = 8


def nearby_views(
    extent: SceneExtent, count: int, centres: Tensor, generator: torch.Generator, jitter: float = _JITTER
) -> list[Viewpoint]:
    """Returns the start cameras, followed by cameras between and beside them, up to `count`.

    If some of the primitives' `centres` [N, 3] lie outside all the start cameras' pictures, a matching share of the
    new cameras is aimed at them.
    """
    poses = extent.poses
    unseen = _outside_all_pictures(extent.viewpoints, centres.cpu())
    coordinates = pose_coordinates(poses, extent.distance)
    # Each camera is its own nearest neighbour.
    neighbours = torch.cdist(coordinates, coordinates).argsort(dim=1)[:, : _NEIGHBOURS + 1]

    viewpoints = list(extent.viewpoints)
    for index in range(len(poses), count):
        start = index % len(poses)
        neighbour = neighbours[start, int(torch.randint(neighbours.shape[1], (), generator=generator))]
        pose = poses[start].lerp(poses[neighbour], 0.5 * torch.rand((), generator=generator))
        _, up, back, position = pose.T
        shift, turn = jitter * torch.randn(2, 3, generator=generator)
        position = position + shift * extent.distances[start]
        target = position + (turn - back) * extent.distances[start]
        aimed_share = min(2 * len(unseen) / len(centres), _MAX_AIMED_SHARE)
        if torch.rand((), generator=generator) < aimed_share:
            target = _point_to_aim_at(unseen, position, back, generator)
        viewpoints.append(Viewpoint(extent.viewpoints[start].optics, looking_at(target, position, up)))
    return viewpoints


def _point_to_aim_at(points: Tensor, position: Tensor, back: Tensor, generator: torch.Generator) -> Tensor:
    """Draws a few of the points, and returns the one for which the camera has to turn least."""
    candidates = points[torch.randint(len(points), (_AIM_CANDIDATES,), generator=generator)]
    cosines = functional.normalize(position - candidates) @ back
    return candidates[cosines.argmax()]


def _outside_all_pictures(viewpoints: tuple[Viewpoint, ...], points: Tensor) -> Tensor:
    """Returns those of the points [N, 3] that lie in no camera's frustum."""
    for optics, pose in viewpoints:
        camera = as_pinhole(optics)
        fx, fy, cx, cy = camera.intrinsics
        x, y, z = ((points - pose[:, 3]) @ pose[:, :3]).T
        column = cx - fx * x / z
        row = cy + fy * y / z
        in_picture = (z < 0) & (column >= 0) & (column <= camera.width) & (row >= 0) & (row <= camera.height)
        points = points[~in_picture]
    return points
