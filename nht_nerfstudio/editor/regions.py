"""The parts of space that the editor's tools select. A cut splits the primitives that straddle a region's edge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.scene import Scene, draw

Region = Callable[[Tensor], Tensor]
"""Tells [P] which of the points [P, 3] lie in it. Both are on the CPU."""

_STENCIL_SIDE = 1024
_DEPTH_SIDE = 192
# A brush reaches its own radius behind the surface, and this share of the distance more.
_BRUSH_DEPTH = 0.02


@dataclass(frozen=True)
class Selection:
    """A region that is made of others, each of which was added or taken away in turn."""

    steps: tuple[tuple[Region, bool], ...] = ()
    """Each region, and whether it was added."""
    is_inverted: bool = False

    def __call__(self, points: Tensor) -> Tensor:
        is_selected = torch.zeros(len(points), dtype=torch.bool)
        for region, is_added in self.steps:
            is_selected[region(points)] = is_added
        return is_selected ^ self.is_inverted

    def changed(self, region: Region, is_added: bool) -> "Selection":
        return replace(self, steps=(*self.steps, (region, is_added ^ self.is_inverted)))

    def inverted(self) -> "Selection":
        return replace(self, is_inverted=not self.is_inverted)


def box(frame: Tensor, half_sides: Tensor) -> Region:
    """`frame` [3, 4] holds the box's unit axes and its centre."""
    return lambda points: (((points - frame[:, 3]) @ frame[:, :3]).abs() <= half_sides).all(1)


def around(scene: Scene, is_selected: Tensor) -> Region:
    """Returns all that is nearer to one of the selected primitives [N] than to any other."""
    tree = KDTree(scene.primitives.centres.cpu().numpy())
    return lambda points: is_selected.cpu()[tree.query(points.nan_to_num(0, 0, 0).numpy())[1]]


def lasso(pose: Tensor, outline: Tensor) -> Region:
    """Returns all that a camera sees within the outline [P, 2], at any depth. Places in a picture are tangents."""
    stencil = _Stencil.round(pose, outline, margin=0)
    ImageDraw.Draw(stencil.picture).polygon(stencil.pixels(outline), fill=1)
    return lambda points: stencil.look_up(np.array(stencil.picture), points) > 0


def brush(scene: Scene, pose: Tensor, stroke: Tensor, radius: float) -> Region:
    """Returns the surface under the stroke [P, 2], and whatever hangs in front of it."""
    stencil = _Stencil.round(pose, stroke, margin=radius)
    pen = ImageDraw.Draw(stencil.picture)
    reach = radius * _STENCIL_SIDE / stencil.side
    pixels = stencil.pixels(stroke)
    pen.line(pixels, fill=1, width=round(2 * reach))
    for x, y in pixels:
        pen.ellipse([x - reach, y - reach, x + reach, y + reach], fill=1)
    depths = draw(scene, stencil.view(scene.decoder.device))["depth"][..., 0]
    limits = depths.cpu().numpy() * (1 + radius + _BRUSH_DEPTH)

    def contains(points: Tensor) -> Tensor:
        is_painted = stencil.look_up(np.array(stencil.picture), points) > 0
        return is_painted & ((points - pose[:, 3]).norm(dim=1) <= stencil.look_up(limits, points))

    return contains


class _Stencil(NamedTuple):
    """A square of a camera's picture, whose rows run upwards."""

    pose: Tensor
    corner: Tensor
    side: float
    picture: Image.Image

    @classmethod
    def round(cls, pose: Tensor, places: Tensor, margin: float) -> "_Stencil":
        corner = places.amin(0) - margin
        side = max(float((places.amax(0) + margin - corner).max()), 1e-6)
        return cls(pose, corner, side, Image.new("L", (_STENCIL_SIDE, _STENCIL_SIDE)))

    def pixels(self, places: Tensor) -> list[tuple[float, float]]:
        return [(x, y) for x, y in ((places - self.corner) * _STENCIL_SIDE / self.side).tolist()]

    def look_up(self, image: np.ndarray, points: Tensor) -> Tensor:
        """Returns [P] what a square image holds where each point is seen, or 0 outside it."""
        local = (points - self.pose[:, 3]) @ self.pose[:, :3]
        places = (local[:, :2] / -local[:, 2:] - self.corner) / self.side
        is_inside = (local[:, 2] < 0) & ((places >= 0) & (places < 1)).all(1)
        columns, rows = (places.nan_to_num(0, 0, 0) * len(image)).clamp(0, len(image) - 1).long().T
        return torch.from_numpy(image)[rows, columns] * is_inside

    def view(self, device: torch.device) -> View:
        steps = (torch.arange(_DEPTH_SIDE) + 0.5) * self.side / _DEPTH_SIDE
        x, y = torch.meshgrid(self.corner[0] + steps, self.corner[1] + steps, indexing="xy")
        directions = functional.normalize(torch.stack([x, y, -torch.ones_like(x)]), dim=0)
        return View(RayGrid(directions.to(device)), self.pose.to(device))
