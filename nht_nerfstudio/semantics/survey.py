"""What the training views show of each primitive.

A primitive has no colour or feature of its own, since the decoder sees only blends. So it gets the mean of the pixels
that it shows in, weighted by its share of each.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.console import progress
from nht_nerfstudio.decoder.network import Probe
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.render.blend import BlendOptions
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.scene.head import Head
from nht_nerfstudio.scene.scene import Scene, draw, viewpoints_of
from nht_nerfstudio.scene.viewpoints import views_of

# The views are as large as gives about this many pixels to each primitive, in all of them together.
_PIXELS_PER_PRIMITIVE = 40
_MIN_SIDE = 96
_FEATURE_COMPONENTS = 64
# Without a head, primitives are alike within this share of the cameras' distance, and this difference in colour.
_ALIKE_PLACES = 0.2
_ALIKE_COLOURS = 0.5
_WAVES = 96


class Survey(NamedTuple):
    """The means over the pixels that each primitive shows in, on the CPU. One that shows in none has zeros."""

    weights: Tensor
    """[N] its blending weights, summed over all those pixels."""
    points: Tensor
    """[N, 3] the surface that the pixels show."""
    normals: Tensor
    """[N, 3] unit vectors that face the cameras."""
    colours: Tensor
    """[N, 3]"""
    features: Tensor
    """[N, F] the features' first principal components, of unit length. Without a head, a code of place and colour."""


def survey(scene: Scene) -> Survey:
    probe = None if scene.head is None else Probe(rows := feature_axes(scene.head) @ scene.head.matrix, kept=len(rows))
    widths = [1, 3, 3, 3, 0 if probe is None else probe.kept]
    sums = scene.primitives.means.new_zeros(len(scene), sum(widths))
    for view in training_views(scene):
        outputs = draw(scene, view, None, probe)
        points = surface_points(view, outputs["depth"])
        images = [torch.ones_like(outputs["depth"]), points, outputs["normals"], outputs["rgb"]]
        if probe is not None:
            images.append(functional.normalize(outputs["probed"][: probe.kept], dim=0).permute(1, 2, 0))
        sums += weighted_sums(scene, view, torch.cat(images, dim=2))
    weights, points, normals, colours, features = sums.nan_to_num(0, 0, 0).cpu().split(widths, dim=1)
    divisors = weights.clamp(min=1e-10)
    if probe is None:
        features = _plain_features(scene, colours / divisors)
    return Survey(
        weights=weights[:, 0],
        points=points / divisors,
        normals=functional.normalize(normals),
        colours=colours / divisors,
        features=functional.normalize(features),
    )


def training_views(scene: Scene, count: int | None = None) -> Iterator[View]:
    """Yields a small view from each of the training cameras that the scene knows, or from the first so many."""
    viewpoints = (*viewpoints_of(scene), *scene.other_viewpoints)
    side = max(_MIN_SIDE, math.sqrt(_PIXELS_PER_PRIMITIVE * len(scene) / len(viewpoints)))
    viewpoints = viewpoints[:count]
    yield from progress(views_of(viewpoints, side, scene.decoder.device), len(viewpoints), "Looking from each camera")


def weighted_sums(scene: Scene, view: View, image: Tensor) -> Tensor:
    """Returns [N, C]: for each primitive, the sum of the image's pixels [H, W, C] times its blending weight in them.

    That is the gradient of a blend by flat colours of C channels, so the rasteriser's backward pass computes it.
    """
    with torch.enable_grad():
        colours = image.new_zeros(len(scene), image.shape[2]).requires_grad_()
        flat = scene.primitives.detach().changed(features=colours)
        blended = rasterize(flat, view, BlendOptions("flat", scene.appearance.min_weight)).harmonics
        (sums,) = torch.autograd.grad(blended, colours, image.permute(2, 0, 1))
    return sums


def coverage(scene: Scene, selected: Tensor, view: View) -> Tensor:
    """Returns [H, W, 1] the share of each pixel that the selected primitives [N] make up."""
    flat = scene.primitives.changed(features=selected[:, None].float())
    with torch.no_grad():
        return rasterize(flat, view, BlendOptions("flat", scene.appearance.min_weight)).harmonics.permute(1, 2, 0)


def surface_points(view: View, depth: Tensor) -> Tensor:
    """[H, W, 1] -> [H, W, 3]: where each ray meets the scene."""
    in_camera = view.ray_grid.directions.permute(1, 2, 0) * depth
    if view.ray_grid.origins is not None:
        in_camera = in_camera + view.ray_grid.origins.permute(1, 2, 0)
    return in_camera @ view.camera_to_world[:, :3].T + view.camera_to_world[:, 3]


def _plain_features(scene: Scene, colours: Tensor) -> Tensor:
    """Returns random Fourier features, whose cosine falls as a Gaussian with the gaps in place and in colour."""
    places = scene.primitives.centres.cpu() / (_ALIKE_PLACES * measure_extent(scene).distance)
    frequencies = torch.randn(6, _WAVES, generator=torch.Generator().manual_seed(0))
    phases = torch.cat([places, colours / _ALIKE_COLOURS], dim=1) @ frequencies
    return torch.cat([phases.sin(), phases.cos()], dim=1)


def feature_axes(head: Head) -> Tensor:
    """Returns [F, K] the axes of a survey's features: the head's first principal components, about the origin."""
    matrix = head.matrix.double().cpu()
    basis, root = torch.linalg.qr(matrix)
    axes = basis @ torch.linalg.eigh(root @ head.moments.double().cpu() @ root.T).eigenvectors
    return axes[:, -_FEATURE_COMPONENTS:].T.to(head.matrix)
