"""Triangle Splatting's densification: large triangles are cut into four, and small ones are cloned."""

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.training.recipe import Recipe

MIN_SHARPNESS = 0.01  # As in csrc/core/triangle.h.


# Each quarter's corners, as weights of its parent's.
_QUARTERS = (
    ((0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)),
    ((1, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5)),
    ((0.5, 0.5, 0), (0, 1, 0), (0, 0.5, 0.5)),
    ((0.5, 0, 0.5), (0, 0.5, 0.5), (0, 0, 1)),
)


def sharpness(triangles: Primitives) -> Tensor:
    """[N] the window's exponent. The smaller, the harder the edges."""
    return MIN_SHARPNESS + triangles.scales[:, 0].exp()


def screen_sizes(triangles: Primitives, view: View) -> Tensor:
    """[N] in pixels."""
    centres = triangles.centres
    reach = (triangles.means.unflatten(1, (3, 3)) - centres[:, None]).square().sum(2).amax(1).sqrt()
    distances = (centres - view.camera_to_world.detach()[:, 3]).norm(dim=1)
    return reach / (view.lens.pixel_angle * distances + view.lens.pixel_size)


def divide(
    parents: Primitives, sizes: Tensor, room: int, recipe: Recipe, generator: torch.Generator
) -> tuple[Tensor, Primitives, Primitives]:
    """Divides the first parents, as many as add at most `room` triangles.

    Returns their indices, the triangles that take their places, and the added ones.
    """
    large = sizes > recipe.cut_triangles_from
    fits = (1 + 2 * large).cumsum(0) <= room
    cut, cloned = ((fits & chosen).nonzero()[:, 0] for chosen in (large, ~large))
    big, small = (Primitives(*(tensor[rows] for tensor in parents)) for rows in (cut, cloned))
    middle, *tips = (_part(big, big.means.new_tensor(weights), recipe.textured) for weights in _QUARTERS)

    thinned = small._replace(opacities=(1 - (1 - small.opacities.sigmoid().clamp(max=0.99)).sqrt()).logit())
    corners = small.means.unflatten(1, (3, 3))
    normals = functional.normalize(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    shifts = (
        torch.empty(normals.shape).uniform_(-recipe.clone_shift, recipe.clone_shift, generator=generator).to(normals)
    )
    shifts *= corners.amax(1) - corners.amin(1)
    shifts -= normals * vecdot(shifts, normals)[:, None]
    clones = thinned._replace(means=small.means + shifts.repeat(1, 3))
    return torch.cat([cut, cloned]), _joined(middle, thinned), _joined(*tips, clones)


def _part(parents: Primitives, weights: Tensor, textured: bool) -> Primitives:
    def at_corners(values: Tensor) -> Tensor:
        return (weights @ values.unflatten(1, (3, -1))).flatten(1)

    features = at_corners(parents.features) if textured else parents.features
    return parents._replace(means=at_corners(parents.means), features=features)


def _joined(*parts: Primitives) -> Primitives:
    return Primitives(*map(torch.cat, zip(*parts, strict=True)))
