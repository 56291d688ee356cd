"""One closed solid with a flat base, for a printer.

Space is carved out of a block: a voxel is empty if the views see through it, and solid if they see a surface before it.
So what no view has seen is filled in, and the result has no holes whatever the scene has.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.console import progress, warn
from nht_nerfstudio.data.units import rotation_onto_z
from nht_nerfstudio.meshing.depth_maps import DepthMap, Survey
from nht_nerfstudio.meshing.mesh import Mesh, decimated, no_surface

_VOXELS = 5_000_000
_ROUGH_VOXELS = 1_000_000
_MAX_VOXELS = 60_000_000
_TRUNCATION_VOXELS = 3.0
_TRUNCATION_THICKNESSES = 1.5
# The block leaves out this share of the surface's points at each end of each axis, and then grows by a margin.
_STRAY_SHARE = 0.001
_MARGIN = 0.04
# A view in which a voxel is hidden has this much of a vote that it is solid.
_HIDDEN_VOTE = 0.03
_BLUR_VOXELS = 0.7
# The base is the lowest level at which the solid has this share of its largest level section. To leave legs
# whole, it takes off at most the second share of the height.
_MIN_FOOTPRINT = 0.12
_MAX_CUT = 0.04
_MIN_FIELD = 1e-2
_DECIMATIONS = 4
_FEWER_FACES = 0.9


def solid_of(survey: Survey, up: Tensor, faces: int, resolution: int | None = None) -> Mesh:
    """Returns a watertight mesh whose base is level for that `up`. The default resolution suits the solid's size."""
    from skimage.measure import marching_cubes

    to_upright = torch.from_numpy(rotation_onto_z(up.double().numpy())).float()
    points = (survey.points(stride=4) @ to_upright.T).numpy()
    low, high = np.quantile(points, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0)
    margin = max(_MARGIN * (high - low).max(), survey.pixel_width)
    low, high = low - margin * np.array([1, 1, 0.25]), high + margin
    # A rough solid shows where the largest piece is. Strays would otherwise take most of the voxels.
    rough_voxel = _voxel_for(high - low, _ROUGH_VOXELS)
    rough = _signed_distances(survey, low, high, to_upright, rough_voxel)
    cells = np.argwhere(_largest(rough < 0))
    low, high = (
        np.maximum(low, low + (cells.min(0) - 3) * rough_voxel),
        np.minimum(high, low + (cells.max(0) + 3) * rough_voxel),
    )
    voxel = max(_voxel_for(high - low, _VOXELS), survey.pixel_width)
    if resolution is not None:
        voxel = max(survey.extent.distance / resolution, _voxel_for(high - low, _MAX_VOXELS))

    field, base = _one_piece(_signed_distances(survey, low, high, to_upright, voxel))
    vertices, triangles, _, _ = marching_cubes(field, 0.0, gradient_direction="descent")
    mesh = _decimated_whole(Mesh(vertices.astype(float), triangles).without_fragments(min_share=1), faces)
    # The cut lies between the padding and the first level. Marching cubes leaves it a little uneven.
    heights = mesh.vertices[:, 2]
    heights[heights < 0.75] = 0.5
    upright = (mesh.vertices + np.array([-1, -1, base - 1])) * voxel + low
    return Mesh(upright @ to_upright.double().numpy(), mesh.faces)


def _voxel_for(sides: np.ndarray, count: float) -> float:
    return float(sides.prod() / count) ** (1 / 3)


def _signed_distances(
    survey: Survey, low: np.ndarray, high: np.ndarray, to_upright: Tensor, voxel: float
) -> np.ndarray:
    """Returns [X, Y, Z] from -1 inside to 1 outside, as the mean of the views' votes."""
    axes = [torch.arange(start, end + voxel, voxel).float() for start, end in zip(low, high, strict=True)]
    truncation = max(_TRUNCATION_VOXELS * voxel, _TRUNCATION_THICKNESSES * survey.thickness * survey.extent.distance)
    sums, votes = torch.zeros(2, *map(len, axes))
    for depth_map in progress(survey.depth_maps, len(survey.depth_maps), "Carving"):
        for x, slab_sums, slab_votes in zip(axes[0].split(8), sums.split(8), votes.split(8), strict=True):
            ahead = _distances_to_surface(depth_map, (x, axes[1], axes[2]), to_upright) / truncation
            vote = torch.where(ahead < -1, _HIDDEN_VOTE, 1.0) * ~ahead.isnan()
            slab_sums.addcmul_(ahead.clamp_(-1, 1).nan_to_num_(), vote)
            slab_votes.add_(vote)
    return (sums / votes).where(votes > 1.5 * _HIDDEN_VOTE, 1).numpy()


def _distances_to_surface(depth_map: DepthMap, axes: tuple[Tensor, Tensor, Tensor], to_upright: Tensor) -> Tensor:
    """Returns how far each voxel lies before the view's surface. It is NaN where the view does not tell."""
    optics, pose = depth_map.viewpoint
    fx, fy, cx, cy = optics.intrinsics
    pose = to_upright @ pose
    projection = pose.new_tensor([[fx, 0, -cx], [0, -fy, -cy], [0, 0, -1]]) @ pose[:, :3].T
    x, y, z = (axis - origin for axis, origin in zip(axes, pose[:, 3], strict=True))
    across, down, depths = ((a * x[:, None] + b * y)[..., None] + c * z for a, b, c in projection)
    # The border of the padded map stands for all that is outside the picture.
    padded = torch.nn.functional.pad(depth_map.depth.where(depth_map.depth > 0, math.nan), (1, 1, 1, 1), value=math.nan)
    inverse = depths.clamp(min=1e-20).reciprocal_()
    columns = across.mul_(inverse).add_(1).clamp_(0, optics.width + 1).long()
    rows = down.mul_(inverse).add_(1).clamp_(0, optics.height + 1).long()
    return padded.take(columns.add_(rows, alpha=optics.width + 2)).sub_(depths)


def _one_piece(field: np.ndarray) -> tuple[np.ndarray, int]:
    """Keeps the largest solid, fills its cavities and cuts its base.

    Returns the field with empty voxels all round, and the index of the lowest level that was kept.
    """
    from scipy import ndimage

    field = ndimage.gaussian_filter(field, _BLUR_VOXELS)
    # Opening cuts the threads by which fragments hang on.
    solid = _largest(ndimage.binary_dilation(_largest(ndimage.binary_erosion(field < 0)), iterations=2) & (field < 0))
    sections = solid.sum((0, 1))
    levels = np.flatnonzero(sections)
    base = int(min(np.argmax(sections >= _MIN_FOOTPRINT * sections.max()), levels[0] + _MAX_CUT * len(levels)))
    solid = ~_largest(~np.pad(_largest(solid[..., base:]), 1))
    sizes = np.pad(np.abs(field[..., base:]).clip(min=_MIN_FIELD), 1, mode="edge")
    return np.where(solid, -sizes, sizes), base


def _largest(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    labels, count = ndimage.label(mask)
    if count == 0:
        raise no_surface()
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def _decimated_whole(mesh: Mesh, faces: int) -> Mesh:
    """Decimates a watertight mesh. A collapse may pinch a thin part, and another count of faces then mostly helps."""
    for attempt in range(_DECIMATIONS):
        fewer = decimated(mesh, int(faces * _FEWER_FACES**attempt))
        if fewer.is_watertight():
            return fewer
    if mesh.is_watertight():
        warn(f"With fewer faces the solid would not be watertight, so it keeps all {len(mesh.faces):,}.")
    else:
        warn("The solid is not watertight. Try another --resolution.")
    return mesh
