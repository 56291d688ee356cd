"""Whole objects: those that are named, and with their hidden insides, one that is clicked and the scene's subject."""

from collections.abc import Sequence
from pathlib import Path

import torch
from scipy.spatial import ConvexHull, QhullError
from torch import Tensor

from nht_nerfstudio.editor.cuts import cut
from nht_nerfstudio.editor.regions import Region, around
from nht_nerfstudio.editor.touching import touching
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.visit import plan_visit
from nht_nerfstudio.scene.scene import Scene, subset
from nht_nerfstudio.semantics.clicks import Click, hits
from nht_nerfstudio.semantics.hulls import lie_within
from nht_nerfstudio.semantics.objects import Selector
from nht_nerfstudio.semantics.query import not_here, text_query
from nht_nerfstudio.semantics.survey import training_views, weighted_sums

_THRESHOLD = 0.5
# The subject is what lies in the middle of so many start cameras' pictures.
_SUBJECT_CAMERAS = 5
# A limb starts this share of the subject's height above its base, and ends within so many of its radii.
_ABOVE_BASE = 0.05
_LIMB_REACH = 1.8
# A primitive is hidden by an object if it shows less than this share of what it would without it.
_HIDDEN = 0.3
_UNSEEN_PIXELS = 0.05
# The hull is that of so many of the object's primitives, without the share that lies furthest out.
_HULL_POINTS = 3000
_STRAYS = 0.02


def clicked_object(selector: Selector, click: Click) -> Region:
    if not hits(selector.scene, click):
        raise InputError("The scene is empty there.")
    return _with_inside(selector.scene, _shell(selector, [click]))


def named_objects(selector: Selector, text: str, weights: Path | None) -> Region:
    query = text_query(selector.scene, text, weights)
    shell = selector.select([], query, _THRESHOLD).mask(selector.scene.primitives).cpu()
    if not shell.any():
        raise InputError(not_here(text))
    return around(selector.scene, shell)


def subject_alone(selector: Selector) -> Scene:
    """Keeps what the cameras are aimed at. No piece is kept of a primitive that only reaches into it."""
    scene = selector.scene
    extent = measure_extent(scene)
    poses = extent.poses.to(scene.decoder.device)
    clicks = [click for pose in poses if hits(scene, click := Click(pose[:, 3], -pose[:, 2]))]
    if not clicks or plan_visit(scene, extent).place != "object":
        raise InputError("The scene has no subject that its cameras are aimed at. Select what to keep instead.")
    shell = _shell(selector, clicks[:_SUBJECT_CAMERAS])
    region = _with_inside(scene, shell | _limbs(scene, shell, extent.up))
    return cut(scene.keep(region(scene.primitives.centres.cpu())), region)


def _shell(selector: Selector, clicks: Sequence[Click]) -> Tensor:
    return selector.select(clicks, None, _THRESHOLD).mask(selector.scene.primitives).cpu()


def _limbs(scene: Scene, body: Tensor, up: Tensor) -> Tensor:
    """Returns [N] the parts that touch the body, and that are joined to nothing large except through the floor."""
    centres = scene.primitives.centres.cpu()
    base, top = (centres[body] @ up).quantile(torch.tensor([0.005, 0.995]))
    is_free = ~body & (centres @ up > base + _ABOVE_BASE * (top - base))
    graph = touching(scene)
    parts = graph.components(among=is_free)
    is_seam = body[graph.first] != body[graph.second]
    distances = (centres - centres[body].mean(0)).norm(dim=1)
    is_far = distances > _LIMB_REACH * distances[body].quantile(1 - _STRAYS)
    at_seam = parts[torch.cat([graph.first[is_seam], graph.second[is_seam]])]
    return is_free & torch.isin(parts, at_seam) & ~torch.isin(parts, parts[is_far])


def _with_inside(scene: Scene, shell: Tensor) -> Region:
    return around(scene, shell | _inside(scene, shell))


def _seen_weights(scene: Scene) -> Tensor:
    """[N] each primitive's blending weight, summed over small views from the training cameras. It is on the CPU."""
    sums = torch.zeros(len(scene))
    for view in training_views(scene):
        pixels = view.camera_to_world.new_ones(view.ray_grid.height, view.ray_grid.width, 1)
        sums += weighted_sums(scene, view, pixels)[:, 0].cpu()
    return sums


def _inside(scene: Scene, shell: Tensor) -> Tensor:
    """Returns [N] the primitives within the shell's convex hull that it hides, and whose colour no photo tells."""
    centres = scene.primitives.centres.cpu()
    points = centres[shell][:: 1 + int(shell.sum()) // _HULL_POINTS]
    distances = (points - points.mean(0)).norm(dim=1)
    try:
        hull = ConvexHull(points[distances <= distances.quantile(1 - _STRAYS)])
    except (QhullError, RuntimeError):  # It is flat, or has too few primitives.
        return torch.zeros_like(shell)
    in_hull = lie_within(hull, centres)
    if not (in_hull & ~shell).any():
        return in_hull
    exposed = torch.zeros(len(scene)).masked_scatter(~shell, _seen_weights(subset(scene, ~shell)))
    return in_hull & (_seen_weights(scene) < _HIDDEN * exposed + _UNSEEN_PIXELS)
