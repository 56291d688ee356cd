"""Adding vertices where the picture is poor, removing those that do the least, and trying others a step away."""

import cv2
import numpy as np
import torch
from torch import Tensor

from nht_nerfstudio.image.mesh import Mesh
from nht_nerfstudio.image.state import FINENESS, State
from nht_nerfstudio.image.texture import Texture

_AREA_POWER, _MIN_PIXELS = 0.75, 3
_WINDOW, _SIGMA, _C1, _C2 = 11, 1.5, 0.01**2, 0.03**2
_ROWS_AT_ONCE = 256
_MOVES = (1, 0), (0, 1), (-1, 0), (0, -1)
_MAX_TRIED_SHARE = 0.4  # Of the vertices whose removal is tried, the most that go.


def dissimilarity(picture: Tensor, target: Tensor) -> Tensor:
    """[C, H, W] -> [H, W] the DSSIM of each pixel, as the mean over the channels."""
    result = torch.empty_like(picture[0])
    for first in range(0, len(result), _ROWS_AT_ONCE):
        margin = min(first, _WINDOW)
        rows = slice(first - margin, first + _ROWS_AT_ONCE + _WINDOW)
        result[first : first + _ROWS_AT_ONCE] = _band_dssim(picture[:, rows], target[:, rows])[margin:][:_ROWS_AT_ONCE]
    return result


def _band_dssim(picture: Tensor, target: Tensor) -> Tensor:
    total = np.zeros(picture.shape[1:], np.float32)
    for x, y in zip(picture.cpu().numpy(), target.cpu().numpy(), strict=True):
        a, b, squares, product = (cv2.GaussianBlur(z, (_WINDOW, _WINDOW), _SIGMA) for z in (x, y, x * x + y * y, x * y))
        means, powers = 2 * a * b, a * a + b * b
        total += (means + _C1) * (2 * product - means + _C2) / ((powers + _C1) * (squares - powers + _C2))
    return torch.from_numpy(0.5 - total / (2 * len(picture))).clamp_(min=0).to(picture.device)


def densify(state: State, count: int) -> None:
    """Puts a vertex into each of the `count` worst triangles, by mean DSSIM * pixels^0.75 and by squared error."""
    if count <= 0:
        return
    mesh, target = state.mesh, state.target
    picture = state.texture.draw()
    dssim = dissimilarity(picture, target)
    # Of each triangle: its pixels, their DSSIM, their squared error, and that error's moments by x and y.
    sums = target.new_zeros(5, len(mesh.corners))
    for rows, points in state.texture.pixel_points():
        errors = (picture[:, rows] - target[:, rows]).square_().sum(0).flatten()
        triangles = (mesh.locate(points) // 3).long()
        for total, values in zip(
            sums, (torch.ones_like(errors), dssim[rows].flatten(), errors, *(points * errors)), strict=True
        ):
            total.scatter_add_(0, triangles, values)
    pixels, dssim, errors = sums[:3]
    scores = (dssim / pixels * pixels**_AREA_POWER).where(pixels >= _MIN_PIXELS, 0)
    power = state.recipe.error_power
    scores = scores ** (1 - power) * errors**power * (pixels >= _MIN_PIXELS)
    chosen = scores.topk(min(count, int((scores > 0).sum()))).indices
    parents = mesh.corners[chosen].long()
    centroids = state.values[parents].mean(1)
    positions = centroids[:, :2].lerp((sums[3:, chosen] / errors[chosen]).T, state.recipe.inset)
    positions = positions.clamp(torch.zeros_like(state.extent), state.extent)
    features = mesh.field(mesh.knots(state.features), positions.T.contiguous()).T
    sources = torch.cat([torch.arange(len(mesh), device=target.device), parents[:, 0]])
    state.free[:, :2] = 1  # A new vertex takes after a parent, which may be held to the border.
    state.rearrange(sources, torch.cat([state.values, torch.cat([positions, features], 1)]))


def prune(state: State, count: int) -> None:
    """Removes `count` vertices, but no corner. Each round draws the picture without some, to find their worth."""
    while count > 0 and len(state.mesh) > 4:
        mesh = state.mesh
        is_corner = ((state.positions == 0) | (state.positions == state.extent)).all(1)
        tried = independent_set(mesh, _likely_worth(state), ~is_corner)
        without = state.texture._replace(mesh=Mesh(mesh.points[~tried], FINENESS), features=state.features[~tried])
        costs = mesh.sum_at_vertices(error_changes(state, without)).where(tried, torch.inf)
        removed = min(count, max(1, int(_MAX_TRIED_SHARE * tried.sum())))
        state.rearrange(
            torch.ones_like(tried).index_fill_(0, costs.topk(removed, largest=False).indices, False).nonzero()[:, 0]
        )
        count -= len(mesh) - len(state.mesh)


def error_changes(state: State, other: Texture) -> Tensor:
    """[T] by how much the squared error within each of the state's triangles is greater in the other texture."""
    changes = state.target.new_zeros(len(state.mesh.corners))
    for (rows, patches, before), (_, _, after) in zip(state.texture.pixel_bands(), other.pixel_bands(), strict=True):
        change = ((after - before) * (after + before - 2 * state.target[:, rows])).sum(0)
        changes.scatter_add_(0, (patches // 3).long(), change.flatten())
    return changes


def independent_set(mesh: Mesh, keys: Tensor, allowed: Tensor) -> Tensor:
    """bool [V] allowed vertices of which no two are neighbours. Low keys go first."""
    vertex, neighbour = mesh.edges
    ranks, chosen = keys.argsort().argsort(), torch.zeros_like(allowed)
    for _ in range(3):
        ranks = ranks.where(allowed, len(mesh))
        chosen |= allowed & (ranks == ranks.scatter_reduce(0, vertex, ranks.index_select(0, neighbour), "amin"))
        allowed = allowed & ~chosen.index_fill(0, vertex[chosen.index_select(0, neighbour)], True)
    return chosen


def _likely_worth(state: State) -> Tensor:
    """[V] a guess, from how far each vertex stands out from its neighbours. It is jittered, so that all get a turn."""
    vertex, neighbour = state.mesh.edges
    rises = ((state.features[neighbour] - state.features[vertex]) / state.widths[vertex]).square().sum(1)
    jitter = torch.randn(len(state.mesh), generator=state.generator).to(rises.device)
    return rises.new_zeros(len(state.mesh)).scatter_add_(0, vertex, rises) * jitter.exp()


def try_moves(state: State) -> None:
    """Moves some vertices to a neighbouring lattice point, where that lowers the error.

    The gradient cannot do this: it does not see the edges that a move flips.
    """
    mesh, device = state.mesh, state.values.device
    draws = torch.rand(len(mesh), 2, generator=state.generator).to(device)
    tried = independent_set(mesh, draws[:, 0], torch.ones(len(mesh), dtype=torch.bool, device=device))
    moves = draws.new_tensor(_MOVES)[(draws[:, 1] * len(_MOVES)).long()]
    moved = state.positions + moves * tried[:, None]
    inner = (torch.minimum(moved, state.positions) > 0.5) & (torch.maximum(moved, state.positions) < state.extent - 0.5)
    moved = moved.where(inner, state.positions)
    other = state.texture._replace(mesh=Mesh((moved * FINENESS).round().int(), FINENESS))
    better = mesh.sum_at_vertices(error_changes(state, other)) < 0
    state.positions.copy_(moved.where(better[:, None], state.positions))
    state.rearrange()
