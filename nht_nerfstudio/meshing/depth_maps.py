"""What a mesh is made from: views of the scene, each with the depth at which its rays are half absorbed."""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.console import progress
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.meshing.mesh import no_surface
from nht_nerfstudio.novel_views.extent import SceneExtent, measure_extent
from nht_nerfstudio.novel_views.nearby import nearby_views
from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, on_cpu
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, resized, views_of
from nht_nerfstudio.training.randomness import generator_for

_VIEWS = 64
_CAMERA_SEED = 0
_JITTER = 0.08
# A view has the size of its photo, within these limits on its longer side.
_SIDES = 512, 1000
# Surfaces are meshed up to this many times the median depth.
MAX_DEPTH = 3.0
# The median surface is whole above this accumulation. Below it, a ray is taken to meet nothing.
_OPAQUE = 0.6
# A ray is at an edge, or in fog, if the standard deviation of its half-way hits is more than this share of its depth.
# Surfaces that are _THICK double that.
_MAX_DEPTH_DEVIATION = 0.03
_THICK = 0.008
# A surface whose hits spread over this many pixels' widths is as sharp as any. What exceeds that is its thickness.
_SHARP_PIXELS = 5.0
# It is measured up to this many times the median depth, so that far foliage does not blur the subject.
_NEAR = 2.0
# Bumps of up to this many thicknesses are ironed out, between pixels that are so far apart.
_ROUGHNESS = 1.8
_FLATTENING_REACHES = 16, 8, 4, 2, 1
_MAX_REACH_SHARE = 0.04  # This is a share of the width of all that a view shows, so that a small object keeps its form.
_MAX_THICKNESS = 0.03
# These Euler angles, in degrees, turn a camera to each face of a cube. The first is the front.
_CUBE_FACES = ((0, 0, 0), (0, 90, 0), (0, 180, 0), (0, 270, 0), (90, 0, 0), (270, 0, 0))


class DepthMap(NamedTuple):
    viewpoint: Viewpoint
    """A pinhole camera."""
    view: View
    depth: Tensor
    """[H, W] along the camera's axis. It is infinite where a ray meets nothing, and 0 where no surface is clear."""
    thickness: float
    """The typical spread of a ray's hits, beyond that of a sharp surface, as a share of their distance."""

    def points(self, stride: int, max_depth: float) -> Tensor:
        """Returns [P, 3] the surface at every nth pixel of every nth row."""
        depth = self.depth[::stride, ::stride]
        directions = self.view.ray_grid.directions[:, ::stride, ::stride]
        in_camera = (directions * depth / -directions[2])[:, (depth > 0) & (depth < max_depth)]
        return in_camera.T @ self.viewpoint.pose[:, :3].T + self.viewpoint.pose[:, 3]


class Survey(NamedTuple):
    scene: Scene
    """It is on the CPU, as the libraries for meshes are."""
    extent: SceneExtent
    depth_maps: list[DepthMap]

    @property
    def max_depth(self) -> float:
        return MAX_DEPTH * self.extent.distance

    @property
    def pixel_width(self) -> float:
        """The width of a pixel at the typical distance."""
        return self.extent.distance * self.depth_maps[0].view.ray_grid.pixel_angle

    @property
    def thickness(self) -> float:
        """How thick the surfaces typically are, as a share of their distance."""
        return statistics.median(depth_map.thickness for depth_map in self.depth_maps)

    def points(self, stride: int) -> Tensor:
        points = torch.cat([depth_map.points(stride, self.max_depth) for depth_map in self.depth_maps])
        if len(points) == 0:
            raise no_surface()
        return points


@torch.no_grad()
def survey_of(scene: Scene) -> Survey:
    if len(scene) == 0:
        raise InputError("The scene has no primitives, so there is no surface to mesh. Cut less away.")
    scene = on_cpu(scene)
    extent = measure_extent(scene)
    cameras = nearby_views(extent, _VIEWS, scene.primitives.centres, generator_for(_CAMERA_SEED), _JITTER)
    viewpoints = [pinhole for camera in cameras for pinhole in _pinholes(camera)]
    views = progress(views_of(viewpoints, math.inf, scene.decoder.device), len(viewpoints), "Drawing depth")
    depth_maps = [
        DepthMap(one, view, *_depth_of(scene, view, extent.distance))
        for one, view in zip(viewpoints, views, strict=True)
    ]
    return Survey(scene, extent, depth_maps)


def _pinholes(viewpoint: Viewpoint) -> Iterator[Viewpoint]:
    """Replaces a camera by a pinhole, since Open3D knows no other. A panorama becomes the six faces of a cube."""
    from scipy.spatial.transform import Rotation

    optics = as_pinhole(viewpoint.optics)
    side = max(optics.width, optics.height)
    optics = resized(optics, min(max(side, _SIDES[0]), _SIDES[1]) / side)
    is_panorama = viewpoint.optics.kind is CameraType.EQUIRECTANGULAR
    faces = _CUBE_FACES if is_panorama else _CUBE_FACES[:1]
    rotations = torch.from_numpy(Rotation.from_euler("xyz", faces, degrees=True).as_matrix()).float()
    pose = viewpoint.pose
    for rotation in rotations:
        yield Viewpoint(optics, torch.column_stack([pose[:, :3] @ rotation, pose[:, 3]]))


def _depth_of(scene: Scene, view: View, usual_distance: float) -> tuple[Tensor, float]:
    """Returns the `depth` and the `thickness` of a `DepthMap`."""
    untextured = scene.primitives.changed(features=scene.primitives.features[:, :1])
    options = scene.appearance.blend_options._replace(encoding="flat")
    _, accumulation, all_hits = rasterize(untextured, view, options, surface=True)
    _, _, half_way = rasterize(untextured, view, options._replace(median=True), surface=True)
    assert all_hits is not None and half_way is not None
    distance = Surface.of(half_way).distance
    is_opaque = accumulation > _OPAQUE
    is_near = is_opaque & (distance < _NEAR * usual_distance)
    spread = float(_deviations(all_hits / accumulation)[is_near].nanmedian().nan_to_num())
    thickness = min(max(0.0, spread - _SHARP_PIXELS * view.ray_grid.pixel_angle), _MAX_THICKNESS)
    is_clear = is_opaque & (_deviations(half_way) < _MAX_DEPTH_DEVIATION * (1 + thickness / _THICK))
    nearness = (distance * -view.ray_grid.directions[2]).reciprocal().where(is_clear, math.nan)
    if thickness > 0:
        nearness = _flattened(nearness, _ROUGHNESS * thickness)
    depth = nearness.reciprocal().nan_to_num(0, 0, 0)
    return depth.where(is_opaque, math.inf), thickness


def _deviations(planes: Tensor) -> Tensor:
    """Returns [H, W] the standard deviation of the hits' distances, relative to their mean."""
    surface = Surface.of(planes)
    return (surface.distance_squared / surface.distance.square() - 1).clamp(min=0).sqrt()


def _flattened(nearness: Tensor, tolerance: float) -> Tensor:
    """Irons out the bumps of an inverse depth map [H, W] that are within that share of it. Planes and edges stay.

    Soft primitives leave a surface as rough as it is thick. Each pixel moves towards the mean of two on either side.
    """
    height, width = nearness.shape
    longest = _MAX_REACH_SHARE * math.sqrt(nearness.isfinite().sum())
    for reach in (reach for reach in _FLATTENING_REACHES if reach <= longest):
        padded = functional.pad(nearness, (reach,) * 4, value=math.nan)
        shift = torch.zeros_like(nearness)
        for down, right in ((0, 1), (1, 0), (1, 1), (1, -1)):
            ends = (padded[reach + side * down :, reach + side * right :][:height, :width] for side in (reach, -reach))
            bump = torch.add(*ends).div_(2 * nearness).sub_(1)
            shift += bump.div_((bump / tolerance).square_().square_().add_(1)).nan_to_num_(0, 0, 0)
        nearness = nearness * (1 + shift / 5)
    return nearness
