"""The two losses by which 2DGS (https://arxiv.org/abs/2403.17888, section 5) makes primitives form surfaces."""

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

from nht_nerfstudio.render.blend import Surface
from nht_nerfstudio.render.ray_grid import RayGrid
from nht_nerfstudio.training.extensions.base import Batch, Extension
from nht_nerfstudio.training.forward import Render
from nht_nerfstudio.training.schedule import Schedule

# A pixel with less accumulation than this has no depth to speak of.
_MIN_ACCUMULATION = 1e-3


class SurfaceLosses(Extension):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self._schedule = schedule

    def needs_surface(self, batch: Batch) -> bool:
        return self._schedule.has_surface_losses(batch.step)

    def loss_terms(self, render: Render, batch: Batch) -> dict[str, Tensor]:
        if render.surface is None or not self.needs_surface(batch):
            return {}
        recipe = self._schedule.recipe
        terms = {}
        if recipe.normal_weight:
            errors = normal_error(render.surface, render.accumulation, render.view.ray_grid)
            terms["normals"] = recipe.normal_weight * batch.target.mean(errors)
        if recipe.distortion_weight:
            spreads = distortion(render.surface, render.accumulation)
            terms["distortion"] = recipe.distortion_weight * batch.target.mean(spreads)
        return terms


def normal_error(surface: Surface, accumulation: Tensor, ray_grid: RayGrid) -> Tensor:
    """The normal consistency loss [H, W]: the blended 1 - cos between each hit's normal and the depth image's.

    It is 0 along the image's border, where the depth has no central difference.
    """
    if min(accumulation.shape) < 3:
        return torch.zeros_like(accumulation)
    points = ray_grid.directions * (surface.distance / accumulation.clamp(min=_MIN_ACCUMULATION))
    if ray_grid.origins is not None:
        points = points + ray_grid.origins
    across = points[:, 1:-1, 2:] - points[:, 1:-1, :-2]
    down = points[:, 2:, 1:-1] - points[:, :-2, 1:-1]
    normals = cross(down, across, dim=0)
    normals = normals * (normals.square().sum(0) + 1e-20).rsqrt()  # A smaller epsilon would overflow the gradient.
    facing = -vecdot(normals.detach(), ray_grid.directions[:, 1:-1, 1:-1], dim=0).sign()
    errors = accumulation[1:-1, 1:-1] - facing * vecdot(normals, surface.normal[:, 1:-1, 1:-1], dim=0)
    return functional.pad(errors, (1, 1, 1, 1))


def distortion(surface: Surface, accumulation: Tensor) -> Tensor:
    """The depth distortion loss [H, W], relative to the depth.

    It is the sum, over all pairs of a ray's hits, of both weights times the squared gap between them.
    """
    depth = (surface.distance / accumulation.clamp(min=_MIN_ACCUMULATION)).detach()
    depth = depth.where(accumulation > _MIN_ACCUMULATION, 1)
    return (accumulation * surface.distance_squared - surface.distance.square()) / depth.square().clamp(min=1e-12)
