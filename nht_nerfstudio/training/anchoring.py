"""Finds how far a scene has drifted from its seed points, whose coordinates are the capture's.

Cameras that are each off by some pixels fix the scene's place only to within their mean error. The seed points fix it
better: in the right place, the scene has each point's colour at that point.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.corrections.least_squares import damped_solve
from nht_nerfstudio.primitives.morton import morton_order
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.rays import as_image
from nht_nerfstudio.scene.scene import Scene, median_sphere
from nht_nerfstudio.scene.viewpoints import Viewpoint, as_pinhole
from nht_nerfstudio.stereo.thumbnail import Points
from nht_nerfstudio.training import ranks
from nht_nerfstudio.training.forward import render

_VIEWS = 12
_MOST_POINTS = 20_000
_ROUNDS = 10
# A point is seen if the scene's distance along its ray is within this share of its own.
_SAME_DISTANCE = 0.05
# A point whose brightness is off by this much counts half.
_OUTLIER = 0.1
_DAMPING = 0.01
# Seed points tell nothing if they are fewer, or if their brightness follows the scene's less closely.
_FEWEST_SAMPLES = 1000
_LEAST_CORRELATION = 0.6


class _Samples(NamedTuple):
    """The seed points that one view sees."""

    points: Tensor
    """[N] their indices."""
    brightness: Tensor
    slopes: Tensor
    """[N, 3] the gradient of the brightness by the point's position."""


def anchor(scene: Scene, seeds: Points, most: float) -> None:
    """Moves the primitives back in place, unless that is by more than `most` for the median seed point."""
    drift = measure_drift(scene, seeds, most)
    ranks.sum_over_ranks([drift])  # A GPU's sums differ in their last bits, and the ranks must stay alike.
    linear, shift = (drift / ranks.rank_count()).split([3, 1], dim=1)
    points = scene.primitives.means.view(-1, 3)
    points.copy_((points - shift.T) @ (torch.eye(3, device=points.device) + linear).inverse().T)


def measure_drift(scene: Scene, seeds: Points, most: float) -> Tensor:
    """Returns the affine map [3, 4] from a seed point to the offset at which the scene shows it, or zeros."""
    device = scene.decoder.device
    no_drift = torch.zeros(3, 4, device=device)
    if not (len(seeds.positions) and scene.viewpoints):
        return no_drift
    positions, colours = (tensor[:: 1 + len(tensor) // _MOST_POINTS].to(device) for tensor in seeds)
    centre = median_sphere(positions).centre.to(device)
    levers = functional.pad(positions - centre, (0, 1), value=1)
    drift = no_drift.clone()
    for _ in range(_ROUNDS):
        parts = [_sample(scene, view, positions + levers @ drift.T) for view in scene.viewpoints[:_VIEWS]]
        index, brightness, slopes = (torch.cat(part) for part in zip(*parts, strict=True))
        wanted = colours[index].mean(1)
        if len(index) < _FEWEST_SAMPLES or not torch.stack([wanted, brightness]).corrcoef()[0, 1] > _LEAST_CORRELATION:
            return no_drift
        residuals = wanted - brightness
        residuals -= residuals.median()
        jacobian = (slopes[:, :, None] * levers[index, None]).flatten(1)
        weighted = jacobian.T / (1 + (residuals / _OUTLIER).square())
        drift += damped_solve(weighted @ jacobian, weighted @ residuals, _DAMPING).view(3, 4)
    if not (levers @ drift.T).norm(dim=1).median() <= most:
        return no_drift
    drift[:, 3] -= drift[:, :3] @ centre
    return drift


@torch.enable_grad()
def _sample(scene: Scene, viewpoint: Viewpoint, points: Tensor) -> _Samples:
    optics = as_pinhole(viewpoint.optics)
    pose = viewpoint.pose.to(points.device)
    local = (points - pose[:, 3]) @ pose[:, :3]
    reach = local.new_tensor([optics.width / optics.intrinsics[0], optics.height / optics.intrinsics[1]]).abs() / 2
    index = (local[:, :2].abs() < -local[:, 2:] * reach).all(1).nonzero()[:, 0]
    if len(index) == 0:
        return _Samples(index, points.new_empty(0), points.new_empty(0, 3))
    index = index[morton_order(functional.normalize(local[index]))]
    offsets = as_image(local[index])
    distances = offsets.norm(dim=0)
    directions = offsets / distances.clamp(min=1e-20)
    view = View(RayGrid(directions, pitch=(0, 0)), pose.clone().requires_grad_())
    rendered = render(scene, view, None, with_surface=True, with_ray_gradients=True)
    brightness = rendered.colours.mean(0)
    brightness.sum().backward()
    assert rendered.surface is not None and rendered.v_rays is not None and rendered.v_rays.planes is not None
    v_directions = rendered.v_rays.planes[3:]
    slopes = (v_directions - directions * (v_directions * directions).sum(0)) / distances
    is_seen = (rendered.surface.distance - distances).abs() < _SAME_DISTANCE * distances
    indices = as_image(index[:, None].expand(-1, 3))[0]
    return _Samples(indices[is_seen], brightness.detach()[is_seen], slopes[:, is_seen].T @ pose[:, :3].T)
