"""Drawing rays that come with no camera, as nerfstudio's exporters give them."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.linalg import cross
from torch.nn import functional

from nht_nerfstudio.primitives.morton import morton_order
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.scene import Scene, draw

# In 16 columns, this many rays fill the tallest image that the rasteriser takes.
_RAYS_PER_IMAGE = 1 << 18
# Rays with different origins are grouped by their direction, rounded to halves.
_DIRECTION_STEPS = 2
# Rays from one point are blended in the order of depth only if each has at least this cosine to their mean.
_MIN_NARROW_COSINE = 0.2


def draw_rays(scene: Scene, origins: Tensor, directions: Tensor, pixel_angle: float) -> dict[str, Tensor]:
    """Draws rays [P, 3] that are given in the world's frame. Returns the outputs of `draw`, each as [P, C].

    All rays of a view share one blending order. So they are drawn in groups that point about the same way, each laid
    out as an image in which neighbouring pixels hold similar rays.
    """
    directions = functional.normalize(directions.float())
    one_origin = bool((origins == origins[:1]).all())
    outputs: dict[str, Tensor] = {}
    for group in _direction_groups(directions, one_origin):
        pose = _pose_along(origins[group].float(), directions[group])
        local_origins = (origins[group] - pose[:, 3]) @ pose[:, :3]
        local_directions = directions[group] @ pose[:, :3]
        wide = one_origin and bool(local_directions[:, 2].max() > -_MIN_NARROW_COSINE)
        order = morton_order(local_directions if one_origin else local_origins)
        for chunk in order.split(_RAYS_PER_IMAGE):
            ray_grid = RayGrid(
                directions=as_image(local_directions[chunk]),
                origins=None if one_origin else as_image(local_origins[chunk]),
                wide=wide,
                pitch=(pixel_angle, 0.0),
            )
            for name, image in draw(scene, View(ray_grid, pose)).items():
                if name not in outputs:
                    outputs[name] = image.new_empty(len(origins), image.shape[2])
                outputs[name][group[chunk]] = _from_image(image)[: len(chunk)]
    return outputs


def view_along(origin: Tensor, direction: Tensor) -> View:
    """Returns a view of one pixel, whose ray is the given one."""
    forward = origin.new_tensor([0, 0, -1]).view(3, 1, 1)
    return View(RayGrid(forward, pitch=(0, 0)), _pose_along(origin[None], direction[None]))


def _direction_groups(directions: Tensor, one_origin: bool) -> Iterator[Tensor]:
    """Yields the indices of each group of rays. Rays from one point need no grouping."""
    if one_origin:
        cells = torch.zeros_like(directions[:, 0])
    else:
        rounded = (directions.nan_to_num() * _DIRECTION_STEPS).round()
        cells = rounded @ directions.new_tensor([1, 8, 64])
    for cell in cells.unique():
        yield (cells == cell).nonzero()[:, 0]


def _pose_along(origins: Tensor, directions: Tensor) -> Tensor:
    """Returns the pose of a camera that looks along the mean direction from the first origin."""
    total = -directions.nansum(0)
    has_mean = total.norm() > 1e-3
    back = functional.normalize(total if has_mean else total.new_tensor([0, 0, 1]), dim=0)
    least_aligned_axis = torch.eye(3).to(back)[back.abs().argmin()]
    right = functional.normalize(cross(least_aligned_axis, back), dim=0)
    return torch.stack([right, cross(back, right), back, origins[0].nan_to_num()], dim=1)


def as_image(vectors: Tensor) -> Tensor:
    """Lays out vectors [P, 3] as an image [3, H, 16]: a column of tiles, filled in blocks of 4x4 pixels."""
    padded = functional.pad(vectors, (0, 0, 0, -len(vectors) % 64))
    return padded.view(-1, 4, 4, 4, 3).permute(4, 0, 2, 1, 3).reshape(3, -1, 16)


def _from_image(image: Tensor) -> Tensor:
    """Lists the pixels of an image [H, 16, C] in the order in which `as_image` fills them."""
    return image.reshape(-1, 4, 4, 4, image.shape[2]).transpose(1, 2).flatten(0, 3)
