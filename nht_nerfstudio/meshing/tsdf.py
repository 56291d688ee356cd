"""A scene's surfaces, by fusing its depth maps into Open3D's truncated signed distance field."""

import math
from typing import Any

import numpy as np
import torch

from nht_nerfstudio.console import progress
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.meshing.depth_maps import MAX_DEPTH, DepthMap, Survey
from nht_nerfstudio.meshing.mesh import Mesh, import_open3d, no_surface

_RESOLUTIONS = range(8, 1025)
# By default a voxel is this many pixels wide, or wider if the surface would cross more than this many voxels.
_PIXELS_PER_VOXEL = 1.5
_MAX_SURFACE_VOXELS = 700_000
_ROUGH_RESOLUTION = 48
_BLOCK_SIDE = 8
# The signed distance is truncated at this many voxels on each side of a surface, or at so many times its thickness.
_TRUNCATION_VOXELS = 4.0
_TRUNCATION_THICKNESSES = 5.0
# A voxel is meshed only if this many depth maps have observed it.
_MIN_OBSERVATIONS = 2
_SMOOTHING_ROUNDS = 3


def check_resolution(resolution: int | None) -> None:
    if resolution is not None and resolution not in _RESOLUTIONS:
        raise InputError(f"--resolution is {resolution}. It must be from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}.")


def fuse(survey: Survey, resolution: int | None = None) -> Mesh:
    """Meshes what the survey saw. `resolution` is the number of voxels between the cameras and what they see."""
    open3d = import_open3d()
    unit = survey.extent.distance
    voxel = 1 / (resolution or _usual_resolution(survey))
    truncation = max(_TRUNCATION_VOXELS, _TRUNCATION_THICKNESSES * survey.thickness / voxel)
    # Open3D's older ScalableTSDFVolume fuses nothing in release 0.20.
    grid = open3d.t.geometry.VoxelBlockGrid(
        attr_names=("tsdf", "weight"),
        attr_dtypes=(open3d.core.float32,) * 2,
        attr_channels=(1, 1),
        voxel_size=voxel,
        block_resolution=_BLOCK_SIDE,
        block_count=4096,
    )
    # Every view has its say on every block. So fog that one view takes for a surface is outvoted by those that see
    # through it, and an outline is carved by the rays that pass it.
    corners = _blocks_near((survey.points(stride=2) - survey.extent.focus) / (unit * voxel))
    blocks = open3d.core.Tensor(corners.int().numpy())
    for depth_map in progress(survey.depth_maps, len(survey.depth_maps), "Fusing depth"):
        depth = open3d.t.geometry.Image((depth_map.depth / unit).clamp(max=2 * MAX_DEPTH).numpy())
        lens = _lens_of(depth_map, survey, open3d)
        grid.integrate(blocks, depth, **lens, depth_scale=1.0, depth_max=math.inf, trunc_voxel_multiplier=truncation)

    surface = grid.extract_triangle_mesh(weight_threshold=_MIN_OBSERVATIONS - 0.5).to_legacy()
    if len(surface.triangles) == 0:
        raise no_surface()
    surface = surface.filter_smooth_taubin(_SMOOTHING_ROUNDS)
    mesh = Mesh(np.asarray(surface.vertices) * unit + survey.extent.focus.numpy(), np.array(surface.triangles))
    return mesh.without_fragments()


def _usual_resolution(survey: Survey) -> float:
    cells = (survey.points(stride=4) * _ROUGH_RESOLUTION / survey.extent.distance).floor()
    affordable = _ROUGH_RESOLUTION * math.sqrt(_MAX_SURFACE_VOXELS / len(_distinct(cells)))
    return min(affordable, survey.extent.distance / (_PIXELS_PER_VOXEL * survey.pixel_width), _RESOLUTIONS[-1])


def _blocks_near(points: torch.Tensor) -> torch.Tensor:
    """Returns [B, 3] the blocks that come within half the truncation of the points [P, 3], which are in voxels."""
    points = _distinct((points / 2).round()) * 2
    reach = _TRUNCATION_VOXELS / 2 * torch.cartesian_prod(*[torch.tensor([-1, 1])] * 3)
    return _distinct(torch.cat([_distinct(((points + offset) / _BLOCK_SIDE).floor()) for offset in reach]))


def _distinct(cells: torch.Tensor) -> torch.Tensor:
    """Returns each row of whole numbers [P, 3] once. torch's own `unique` of rows is far slower."""
    low = cells.amin(0)
    shape = (cells.amax(0) - low + 1).long().tolist()
    indices = np.unique(np.ravel_multi_index(tuple((cells - low).long().numpy().T), shape))
    return torch.from_numpy(np.stack(np.unravel_index(indices, shape), axis=1)) + low


def _lens_of(depth_map: DepthMap, survey: Survey, open3d: Any) -> dict[str, Any]:
    """The volume has its origin at the focus, and the cameras' median depth as its unit."""
    optics, pose = depth_map.viewpoint
    fx, fy, cx, cy = optics.intrinsics
    camera_to_volume = np.eye(4)
    # Open3D's cameras have OpenCV's axes: y points down and z forwards.
    camera_to_volume[:3, :3] = pose[:, :3].numpy() * (1, -1, -1)
    camera_to_volume[:3, 3] = (pose[:, 3] - survey.extent.focus) / survey.extent.distance
    return {
        "intrinsic": open3d.core.Tensor(np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])),
        "extrinsic": open3d.core.Tensor(np.linalg.inv(camera_to_volume)),
    }
