"""A scene's extent: where the things that its start cameras see lie, and how far from the cameras they are."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.data.units import scene_frame
from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.cameras import CameraType, Optics
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, median_sphere, start_views, viewpoints_of
from nht_nerfstudio.scene.viewpoints import Viewpoint

_DEPTH_MAP_SIDE = 48
# A ray with more accumulation than this has met a surface.
_MIN_ACCUMULATION = 0.3
# A background lies at least this many times as far away as the subject.
_BACKGROUND_DISTANCE = 1.8


class SceneExtent(NamedTuple):
    """A scene's start cameras and what they see. The tensors are on the CPU."""

    viewpoints: tuple[Viewpoint, ...]
    distances: Tensor
    """[V] the median distance from each camera to what it sees."""
    focus: Tensor
    """[3] the median of the points that the cameras see."""
    up: Tensor
    """[3] the unit vector that points up."""
    points: tuple[Tensor, ...] = ()
    """For each camera, [P, 3] the surface that it sees, without a far background."""

    @property
    def poses(self) -> Tensor:
        """[V, 3, 4] the cameras' poses."""
        return torch.stack([viewpoint.pose for viewpoint in self.viewpoints])

    @property
    def distance(self) -> float:
        """The typical distance from a camera to what it sees."""
        return float(self.distances.median())


@torch.no_grad()
def measure_extent(scene: Scene) -> SceneExtent:
    """Measures the extent from a small depth map for each start camera."""
    viewpoints = viewpoints_of(scene)
    poses = torch.stack([viewpoint.pose for viewpoint in viewpoints])
    points_by_view = [_surface_points(scene, view) for view in start_views(scene, _DEPTH_MAP_SIDE)]
    all_points = torch.cat(points_by_view)
    focus = median_sphere(all_points if len(all_points) > 0 else scene.primitives.centres).centre

    distances = []
    for points, pose in zip(points_by_view, poses, strict=True):
        targets = points if len(points) > 0 else focus[None]
        distances.append((targets - pose[:, 3]).norm(dim=1).median())
    _, _, up = torch.from_numpy(scene_frame(poses.numpy()).rotation).float()
    if scene.presentation.up is not None:
        up = torch.tensor(scene.presentation.up)
    return SceneExtent(viewpoints, torch.stack(distances).clamp(min=1e-12), focus, up, tuple(points_by_view))


def fitting_focal(optics: Optics, width: int, height: int) -> float:
    """Returns the focal length at which an image of that size shows about as much of the scene as the camera does."""
    if optics.kind is not CameraType.PERSPECTIVE:
        return min(width, height) / 1.5
    _, fy, _, _ = optics.intrinsics
    return abs(fy) * math.sqrt(width * height / (optics.width * optics.height))


def _without_background(distances: Tensor, is_hit: Tensor) -> Tensor:
    """Returns `is_hit` [H, W] less the background, if most of the picture lies far behind what is in its middle."""
    height, width = distances.shape
    middle = slice(2 * height // 5, 3 * height // 5 + 1), slice(2 * width // 5, 3 * width // 5 + 1)
    limit = (
        _BACKGROUND_DISTANCE * distances[middle][is_hit[middle]].nanquantile(0.25) if is_hit[middle].any() else math.inf
    )
    return is_hit & (distances < limit) if distances[is_hit].median() > limit else is_hit


def _surface_points(scene: Scene, view: View) -> Tensor:
    """Back-projects a view's depth map. Returns the points [P, 3] in the world's frame, on the CPU."""
    blended = rasterize(scene.primitives, view, scene.appearance.blend_options, surface=True)
    assert blended.surface is not None
    distances = Surface.of(blended.surface).distance / blended.accumulation
    in_camera = view.ray_grid.directions * distances
    if view.ray_grid.origins is not None:
        in_camera = in_camera + view.ray_grid.origins
    is_hit = _without_background(distances, blended.accumulation > _MIN_ACCUMULATION)
    pose = view.camera_to_world
    return (in_camera[:, is_hit].T @ pose[:, :3].T + pose[:, 3]).cpu()
