"""A mesh's texture: an atlas that is fitted to the scene's pictures, without their highlights."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.console import never_silent, progress
from nht_nerfstudio.meshing.depth_maps import DepthMap, Survey
from nht_nerfstudio.meshing.mesh import Mesh, import_open3d, no_surface
from nht_nerfstudio.scene.scene import draw_colours
from nht_nerfstudio.training.randomness import generator_for

_SIDES = 256, 4096
_MAX_TEXELS = 5e6
_TEXEL_PIXELS = 0.7
# xatlas takes more than linear time, so the mesh is first cut into parts of at most this many faces.
_PART_FACES = 2000
_PADDING = 2
# A view gives at most this many samples.
_MAX_SAMPLES = 150_000
# A pixel counts less if the scene's own surface lies further from the mesh than this share of its depth.
_DEPTH_TOLERANCE = 0.02
_DOUBTFUL_WEIGHT = 0.05
# A sample that is brighter than its texel by this much has half a vote. That is how highlights are left out.
_HIGHLIGHT = 0.2
_ROUNDS = 4
_GUESS_WEIGHT = 0.03
_GUESSING_STRIDE = 16
_PRIOR_WEIGHT = 0.01


class TexturedMesh(NamedTuple):
    """A vertex on a seam of the atlas is there once for each side."""

    mesh: Mesh
    normals: np.ndarray
    """[V, 3] unit vectors."""
    places: np.ndarray
    """[V, 2] each vertex's place in the atlas, from (0, 0) at the top left to (1, 1)."""
    atlas: np.ndarray
    """uint8 [H, W, 3] sRGB."""


class _Samples(NamedTuple):
    places: Tensor
    """[S, 2] in the atlas, from -1 to 1."""
    colours: Tensor
    """[3, S]"""
    weights: Tensor
    """[S]"""
    points: Tensor
    """[S, 3] on the mesh."""


def textured(mesh: Mesh, survey: Survey) -> TexturedMesh:
    area = float(np.linalg.norm(mesh.face_vectors(), axis=1).sum())
    texel = min(max(_TEXEL_PIXELS * survey.pixel_width, math.sqrt(area / _MAX_TEXELS)), math.sqrt(area) / _SIDES[0])
    with never_silent("Unwrapping"):
        vertex_from_corner, faces, places, size = _unwrapped(mesh, texel)
    unwrapped = Mesh(mesh.vertices[vertex_from_corner], faces)

    open3d = import_open3d()
    caster = open3d.t.geometry.RaycastingScene()
    caster.add_triangles(open3d.core.Tensor(unwrapped.vertices.astype("f4")), open3d.core.Tensor(faces.astype("u4")))
    corner_places = torch.from_numpy(2 * places[faces] - 1).float()
    depth_maps = progress(survey.depth_maps, len(survey.depth_maps), "Drawing the texture")
    samples = [_samples_of(depth_map, survey, caster, corner_places) for depth_map in depth_maps]
    samples.append(_guesses(unwrapped, corner_places, samples))
    atlas = (255 * _fitted(samples, size)).round().byte().permute(1, 2, 0).numpy()
    return TexturedMesh(unwrapped, mesh.vertex_normals()[vertex_from_corner], places, atlas)


def _unwrapped(mesh: Mesh, texel: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, int]]:
    """Returns each new vertex's old index, the new faces, the vertices' places, and the atlas's height and width."""
    import xatlas

    atlas = xatlas.Atlas()
    old_indices = []
    for part in _parts(mesh.vertices[mesh.faces].mean(1), np.arange(len(mesh.faces))):
        used, corners = np.unique(mesh.faces[part], return_inverse=True)
        old_indices.append(used)
        atlas.add_mesh(
            ((mesh.vertices[used] - mesh.vertices[0]) / texel).astype("f4"), corners.reshape(-1, 3).astype("u4")
        )
    packing = xatlas.PackOptions()
    packing.texels_per_unit = 1.0
    packing.padding = _PADDING
    packing.blockAlign = True
    atlas.generate(xatlas.ChartOptions(), packing)

    indices, faces, places = zip(*(atlas[index] for index in range(len(old_indices))), strict=True)
    firsts = np.cumsum([0, *map(len, indices)])
    return (
        np.concatenate([old[new] for old, new in zip(old_indices, indices, strict=True)]),
        np.concatenate([part.astype(int) + first for part, first in zip(faces, firsts, strict=False)]),
        np.concatenate(places),
        (min(atlas.height, _SIDES[1]), min(atlas.width, _SIDES[1])),
    )


def _parts(centres: np.ndarray, faces: np.ndarray) -> list[np.ndarray]:
    """Halves the faces across their longest extent, again and again."""
    if len(faces) <= _PART_FACES:
        return [faces]
    own = centres[faces]
    halves = np.array_split(faces[own[:, own.std(0).argmax()].argsort()], 2)
    return [part for half in halves for part in _parts(centres, half)]


def _samples_of(depth_map: DepthMap, survey: Survey, caster: Any, corner_places: Tensor) -> _Samples:
    """Finds where in the atlas a view's pixels lie."""
    pose = depth_map.viewpoint.pose
    in_camera = depth_map.view.ray_grid.directions.flatten(1).T
    own_depths = depth_map.depth.flatten()
    pixels = own_depths.isfinite().nonzero()[:, 0]
    chosen = torch.randperm(len(pixels), generator=generator_for(len(pixels)))[:_MAX_SAMPLES]
    pixels = pixels[chosen.sort().values]
    directions = in_camera[pixels] @ pose[:, :3].T
    rays = torch.cat([pose[:, 3].expand_as(directions), directions], dim=1)
    found = caster.cast_rays(import_open3d().core.Tensor(rays.numpy()))
    is_hit = np.isfinite(found["t_hit"].numpy())
    distances, barycentrics, normals = (
        torch.from_numpy(found[name].numpy()[is_hit]) for name in ("t_hit", "primitive_uvs", "primitive_normals")
    )
    pixels, directions = pixels[is_hit], directions[is_hit]

    first, second, third = corner_places[found["primitive_ids"].numpy()[is_hit].astype(int)].unbind(1)
    places = first + barycentrics[:, :1] * (second - first) + barycentrics[:, 1:] * (third - first)
    depths = distances * -in_camera[pixels, 2]
    agrees = (depths - own_depths[pixels]).abs() < _DEPTH_TOLERANCE * depths
    weights = (normals * directions).sum(1).abs().nan_to_num() * torch.where(agrees, 1.0, _DOUBTFUL_WEIGHT)
    return _Samples(
        places,
        draw_colours(survey.scene, depth_map.view).flatten(0, 1)[pixels].T,
        weights,
        pose[:, 3] + distances[:, None] * directions,
    )


def _guesses(mesh: Mesh, corner_places: Tensor, views: list[_Samples]) -> _Samples:
    """Gives each face faint samples of the colour that is nearest in space.

    A chart that no pixel meets would otherwise take the colour of whatever lies beside it in the atlas.
    """
    from scipy.spatial import KDTree

    points = torch.cat([view.points[::_GUESSING_STRIDE] for view in views])
    colours = torch.cat([view.colours[:, ::_GUESSING_STRIDE] for view in views], dim=1)
    if len(points) == 0:
        raise no_surface()
    centres = torch.from_numpy(mesh.vertices[mesh.faces].mean(1)).float()
    _, nearest = KDTree(points.numpy()).query(centres.numpy())
    places = torch.cat([corner_places, corner_places.mean(1, keepdim=True)], dim=1).flatten(0, 1)
    weights = torch.full((len(places),), _GUESS_WEIGHT)
    return _Samples(
        places, colours[:, nearest].repeat_interleave(4, dim=1), weights, centres.repeat_interleave(4, dim=0)
    )


def _fitted(views: list[_Samples], size: tuple[int, int]) -> Tensor:
    """Returns the atlas [3, H, W] that gives the samples when it is read bilinearly, by reweighted least squares."""
    places = torch.cat([view.places for view in views])
    colours = torch.cat([view.colours for view in views], dim=1)
    weights = torch.cat([view.weights for view in views])
    atlas = torch.zeros(3, *size)
    for round_ in progress(range(_ROUNDS), _ROUNDS, "Fitting the texture"):
        leaf = functional.pad(atlas, (0, 0, 0, 0, 0, 1)).requires_grad_()
        with torch.enable_grad():
            read = functional.grid_sample(leaf[None], places[None, None], padding_mode="border", align_corners=False)
            read = read[0, :, 0]
        errors = colours - read[:3].detach()
        votes = weights / (1 + (errors.mean(0).clamp(min=0) / _HIGHLIGHT).square()) if round_ else weights
        # The gradient of reading spreads each sample over its four texels.
        read.backward(torch.cat([errors * votes, votes[None]]))
        assert leaf.grad is not None
        atlas = (atlas + _filled(leaf.grad)).clamp(0, 1)
    return atlas


def _filled(sums: Tensor) -> Tensor:
    """Divides sums [3 + 1, H, W] by their weights. Texels with little weight take the mean of those round them."""
    if max(sums.shape[1:]) == 1:
        return sums[:3] / sums[3].clamp(min=1e-20)
    coarse = _filled(functional.avg_pool2d(sums, 2, ceil_mode=True, divisor_override=1))
    _, height, width = sums.shape
    around = functional.interpolate(coarse[None], scale_factor=2.0, mode="bilinear")[0, :, :height, :width]
    return (sums[:3] + _PRIOR_WEIGHT * around) / (sums[3] + _PRIOR_WEIGHT)
