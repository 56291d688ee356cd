"""A coloured mesh, by fusing rendered depth into Open3D's truncated signed distance field."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.console import progress
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.nearby import nearby_views
from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.scene import Scene, draw_colours
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole, resized, views_of
from nht_nerfstudio.system_libraries import naming_missing_packages
from nht_nerfstudio.training.randomness import generator_for

RESOLUTION = 128
_RESOLUTIONS = range(8, 1025)
_VIEWS = 64
_CAMERA_SEED = 0
_PIXELS_PER_VOXEL = 3
_MAX_DEPTH_MAP_SIDE = 2000
# Depth is fused up to this many times the median depth.
_MAX_DEPTH = 3.0
# The signed distance is truncated at this many voxels on each side of a surface.
_TRUNCATION_VOXELS = 4.0
_MIN_ACCUMULATION = 0.2
# A voxel is meshed only if this many depth maps have observed it.
_MIN_OBSERVATIONS = 2
# A ray has met several surfaces if the standard deviation of its hits is more than this share of its depth.
_MAX_DEPTH_DEVIATION = 0.2
_MIN_COMPONENT_TRIANGLES = 200
# These Euler angles, in degrees, turn a camera to each face of a cube. The first is the front.
_CUBE_FACES = ((0, 0, 0), (0, 90, 0), (0, 180, 0), (0, 270, 0), (90, 0, 0), (270, 0, 0))


class Mesh(NamedTuple):
    vertices: np.ndarray
    """[V, 3] positions in the scene's coordinates."""
    faces: np.ndarray
    """[F, 3] indices of vertices, anticlockwise as the cameras see them."""
    colours: np.ndarray
    """[V, 3] sRGB colours from 0 to 1."""


def fuse(scene: Scene, resolution: int = RESOLUTION) -> Mesh:
    """Meshes a scene. `resolution` is the number of voxels between the cameras and what they see."""
    if resolution not in _RESOLUTIONS:
        raise InputError(f"--resolution is {resolution}. It must be from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}.")
    if len(scene) == 0:
        raise InputError("The scene has no primitives, so there is no surface to mesh. Cut less away.")
    volume = _Volume(_import_open3d(), voxel_size=1 / resolution)
    extent = measure_extent(scene)
    cameras = nearby_views(extent, _VIEWS, scene.primitives.centres, generator_for(_CAMERA_SEED))
    viewpoints = [pinhole for camera in cameras for pinhole in _pinholes(camera, resolution)]
    views = views_of(viewpoints, math.inf, scene.decoder.device)

    # The volume has its origin at the focus, and the cameras' median depth as its unit.
    unit = extent.distance
    for view, (optics, pose) in progress(zip(views, viewpoints, strict=True), len(viewpoints), "Fusing depth"):
        pose_in_volume = torch.column_stack([pose[:, :3], (pose[:, 3] - extent.focus) / unit])
        volume.integrate(_depth_map(scene, view) / unit, draw_colours(scene, view), Viewpoint(optics, pose_in_volume))
    mesh = _without_small_components(volume.extract_mesh())
    vertices = np.asarray(mesh.vertices) * unit + extent.focus.numpy()
    return Mesh(vertices, np.array(mesh.triangles), np.array(mesh.vertex_colors))


class _Volume:
    """Wraps Open3D's sparse voxel grid. Its older ScalableTSDFVolume fuses nothing in release 0.20."""

    def __init__(self, open3d: ModuleType, voxel_size: float) -> None:
        self._open3d = open3d
        self._is_empty = True
        self._grid = open3d.t.geometry.VoxelBlockGrid(
            attr_names=("tsdf", "weight", "color"),
            attr_dtypes=(open3d.core.float32,) * 3,
            attr_channels=(1, 1, 3),
            voxel_size=voxel_size,
            block_resolution=8,
            block_count=4096,
        )

    def integrate(self, depth: Tensor, colours: Tensor, viewpoint: Viewpoint) -> None:
        """Fuses a depth map [H, W] and its colours [H, W, 3] into the volume."""
        fx, fy, cx, cy = viewpoint.optics.intrinsics
        camera_to_world = np.eye(4)
        # Open3D's cameras have OpenCV's axes: y points down and z forwards.
        camera_to_world[:3] = viewpoint.pose.numpy() * (1, -1, -1, 1)
        settings = {
            "intrinsic": self._open3d.core.Tensor(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])),
            "extrinsic": self._open3d.core.Tensor(np.linalg.inv(camera_to_world)),
            "depth_scale": 1.0,
            "depth_max": _MAX_DEPTH,
            "trunc_voxel_multiplier": _TRUNCATION_VOXELS,
        }
        depth_image = self._image(depth)
        try:
            blocks = self._grid.compute_unique_block_coordinates(depth_image, **settings)
        except RuntimeError as error:
            # This is how Open3D says that the view shows no surface.
            if "No block is touched" in str(error):
                return
            raise
        self._grid.integrate(blocks, depth_image, self._image(colours), **settings)
        self._is_empty = False

    def extract_mesh(self) -> Any:
        """Runs marching cubes, and returns an Open3D TriangleMesh."""
        if self._is_empty:
            return self._open3d.geometry.TriangleMesh()
        return self._grid.extract_triangle_mesh(weight_threshold=_MIN_OBSERVATIONS - 0.5).to_legacy()

    def _image(self, pixels: Tensor) -> Any:
        return self._open3d.t.geometry.Image(pixels.cpu().contiguous().numpy())


def _import_open3d() -> ModuleType:
    try:
        with naming_missing_packages():
            import open3d
    except (ImportError, OSError) as error:
        raise InputError(f"A mesh needs Open3D, which does not load ({error}). Install it again.") from None
    return open3d


def _pinholes(viewpoint: Viewpoint, resolution: int) -> Iterator[Viewpoint]:
    """Replaces a camera by a pinhole, since Open3D knows no other. A panorama becomes the six faces of a cube."""
    from scipy.spatial.transform import Rotation

    optics = as_pinhole(viewpoint.optics)
    fx, _, _, _ = optics.intrinsics
    factor = min(_PIXELS_PER_VOXEL * resolution / abs(fx), _MAX_DEPTH_MAP_SIDE / max(optics.width, optics.height))
    is_panorama = viewpoint.optics.kind is CameraType.EQUIRECTANGULAR
    faces = _CUBE_FACES if is_panorama else _CUBE_FACES[:1]
    rotations = torch.from_numpy(Rotation.from_euler("xyz", faces, degrees=True).as_matrix()).float()
    pose = viewpoint.pose
    for rotation in rotations:
        yield Viewpoint(resized(optics, factor), torch.column_stack([pose[:, :3] @ rotation, pose[:, 3]]))


@torch.no_grad()
def _depth_map(scene: Scene, view: View) -> Tensor:
    """Returns [H, W] the depth along the camera's axis. It is 0 where a ray does not meet one clear surface."""
    blended = rasterize(scene.primitives, view, scene.appearance.blend_options, surface=True)
    assert blended.surface is not None
    surface = Surface.of(blended.surface)
    distance = surface.distance / blended.accumulation
    variance = surface.distance_squared / blended.accumulation - distance.square()
    is_clear = (blended.accumulation > _MIN_ACCUMULATION) & (variance < (_MAX_DEPTH_DEVIATION * distance).square())
    cosines = -view.ray_grid.directions[2]
    return (distance * cosines).where(is_clear, 0)


def _without_small_components(mesh: Any) -> Any:
    """Removes the connected components that have few triangles. The largest one always stays."""
    if len(mesh.triangles) == 0:
        raise InputError(
            "The scene has no opaque surface that its start cameras see, so there is no mesh. "
            "Train it for longer, or export a .ply or .nht file."
        )
    component_from_triangle, sizes, _ = map(np.asarray, mesh.cluster_connected_triangles())
    min_size = min(_MIN_COMPONENT_TRIANGLES, sizes.max())
    mesh.remove_triangles_by_mask(sizes[component_from_triangle] < min_size)
    return mesh.remove_unreferenced_vertices()
