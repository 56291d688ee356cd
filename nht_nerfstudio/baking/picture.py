"""A rendering of the textured scene, which stands in for a photo while the splats are trained."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.render.ray_grid import View

_MIN_SUBGRID_SIDE = 32


class Picture(NamedTuple):
    view: View
    pixels: Tensor
    """uint8 [3, H, W] the colours on black, or [4, H, W] with the accumulation as alpha.

    A card has no room for hundreds of pictures, so they stay on the CPU. A `subgrid` is on the view's device.
    """

    @property
    def has_alpha(self) -> bool:
        return len(self.pixels) == 4

    def subgrid(self, stride: int, offset: int) -> Picture:
        """Takes every nth pixel of every nth row, or more of them if that would leave too few.

        `offset` may be any integer. It chooses among the stride * stride subgrids.
        """
        ray_grid = self.view.ray_grid
        max_stride = min(ray_grid.height, ray_grid.width) // _MIN_SUBGRID_SIDE
        stride = max(1, min(stride, max_stride))
        top, left = divmod(offset % stride**2, stride)
        view = View(ray_grid.subgrid(stride, top, left), self.view.camera_to_world)
        return Picture(view, self.pixels[:, top::stride, left::stride].to(view.camera_to_world.device))
