"""The reference's definition of each kind of primitive: how R rays, given by starts and directions, meet N of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vecdot

from nht_nerfstudio.render.primitives import Primitives

MAX_LOG_SCALE, MIN_QUAT_NORM, MIN_FOOTPRINT = 18.0, 1e-12, 1e-9
MIN_SHARPNESS, MIN_RATIO, MIN_FATNESS = 0.01, 1e-3, 1e-6

_ROOT2, _ROOT3, _ROOT6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)
TETRAHEDRON = ((_ROOT6, -_ROOT2, -1.0), (-_ROOT6, -_ROOT2, -1.0), (0.0, 2 * _ROOT2, -1.0), (0.0, 0.0, 3.0))
TRIANGLE = ((_ROOT3, -1.0), (-_ROOT3, -1.0), (0.0, 2.0))


class Hits(NamedTuple):
    windows: Tensor
    """[R, N] alpha over opacity."""
    distances: Tensor
    """[R, N] along the ray."""
    places: Tensor
    """[R, N, V] weights of the vertices."""
    normals: Tensor
    """[N, 3]"""
    close: Tensor
    """[R, N] where float32 may take another branch."""


def barycentric(points: Tensor) -> Tensor:
    """[..., 3] -> [..., 4]: signed weights of the tetrahedron's vertices."""
    return 1 / 4 + points @ points.new_tensor(TETRAHEDRON).T / 12


def _gaussians(gaussians: Primitives, starts: Tensor, rays: Tensor, _: Tensor) -> Hits:
    axes, log_scales = _rotations(gaussians.quats), gaussians.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    whiten = axes.mT / log_scales.exp()[:, :, None]
    origins = torch.einsum("nij,rnj->rni", whiten, starts[:, None] - gaussians.means)
    directions = torch.einsum("nij,rj->rni", whiten, rays)
    distances = -vecdot(origins, directions) / directions.square().sum(-1)
    points = origins + distances[..., None] * directions
    normals = axes[torch.arange(len(axes)), :, 2 - log_scales.flip(1).argmin(1)]
    windows = torch.exp(-points.square().sum(-1) / 2)
    return Hits(windows, distances, barycentric(points), normals, torch.zeros_like(windows, dtype=torch.bool))


def _surfels(surfels: Primitives, starts: Tensor, rays: Tensor, footprints: Tensor) -> Hits:
    axes, scales = _rotations(surfels.quats), surfels.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
    distances, offsets = _on_planes(surfels.means, axes[..., 2], starts, rays)
    points = torch.einsum("rni,nij->rnj", offsets, axes[..., :2]) / scales
    disc2 = points.square().sum(-1).where(distances > 0, math.inf)

    to_centres = surfels.means - starts[:, None]
    nearest = vecdot(to_centres, rays[:, None])
    gaps2 = (to_centres - nearest[..., None] * rays[:, None]).square().sum(-1)
    guard2 = (2 * gaps2 / (footprints + MIN_FOOTPRINT).square()).where(nearest > 0, math.inf)

    on_disc = disc2 <= guard2
    places = 1 / 3 + points.where(on_disc[..., None], 0) @ points.new_tensor(TRIANGLE).T / 6
    close = (guard2 < 12) & ((disc2 - guard2).abs() < 2e-3 * guard2 + 1e-4)
    windows = torch.exp(-disc2.where(on_disc, guard2) / 2)
    return Hits(windows, distances.where(on_disc, nearest), places, axes[..., 2], close)


def _triangles(triangles: Primitives, starts: Tensor, rays: Tensor, _: Tensor) -> Hits:
    corners = triangles.means.unflatten(1, (3, 3))
    spans = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).norm(dim=1)
    fat = spans > MIN_FATNESS * (corners - corners.roll(1, 1)).norm(dim=2).sum(1).square()
    corners = corners.where(fat[:, None, None], torch.eye(3).to(corners))
    edges = corners.roll(1, 1) - corners.roll(-1, 1)  # Opposite each corner.
    areas = cross(edges[:, 0], edges[:, 1])
    spans, lengths = areas.norm(dim=1, keepdim=True), edges.norm(dim=2)
    normals = areas / spans

    distances, offsets = _on_planes(corners[:, 0], normals, starts, rays)
    inwards = cross(normals[:, None], edges) / lengths[..., None]
    to_edges = vecdot(offsets[:, :, None] + corners[:, :1] - corners.roll(1, 1), inwards)
    ratios, following, _ = (to_edges * lengths.sum(1, keepdim=True) / spans).sort(dim=2).values.unbind(2)
    sharpness = MIN_SHARPNESS + triangles.scales[:, 0].clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
    inside = (ratios > MIN_RATIO) & fat
    windows = ratios.where(inside, 1).pow(sharpness) * inside
    # Near an edge, the window's slope multiplies the rounding of the hit, which grows as the triangle turns edge-on.
    rounding = 1e-7 * distances * lengths.sum(1) / (spans[:, 0] * (rays @ normals.T).abs())
    close = fat & (ratios > 0) & ((ratios < 2 * MIN_RATIO + 2000 * rounding) | (following - ratios < 1e-4))
    return Hits(windows, distances, to_edges * lengths / spans, normals, close)


HITS = {"gaussian": _gaussians, "surfel": _surfels, "triangle": _triangles}


def near(values: Tensor, threshold: float, relative: float) -> Tensor:
    return (values - threshold).abs() < relative * threshold


def _on_planes(points: Tensor, normals: Tensor, starts: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
    """The distances [R, N] to the planes through `points`, and the hits [R, N, 3] as offsets from those points."""
    offsets, cosines = starts[:, None] - points, rays @ normals.T
    distances = (-vecdot(offsets, normals) / cosines.where(cosines != 0, 1)).where(cosines != 0, -1)
    return distances, offsets + distances[..., None] * rays[:, None]


def _rotations(quats: Tensor) -> Tensor:
    """[N, 4] -> [N, 3, 3] by Rodrigues' formula. A zero quaternion gives the identity."""
    quats = quats.where(quats.norm(dim=1, keepdim=True) > MIN_QUAT_NORM, quats.new_tensor([1, 0, 0, 0]))
    w, x, y, z = (quats / quats.norm(dim=1, keepdim=True)).unbind(1)
    zero = torch.zeros_like(w)
    skew = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=1).view(-1, 3, 3)
    return torch.eye(3).to(quats) + 2 * w[:, None, None] * skew + 2 * skew @ skew
