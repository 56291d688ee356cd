"""How one of a capture's cameras saw the scene."""

from typing import NamedTuple

from torch import Tensor

from nht_nerfstudio.corrections.camera import corrected_view
from nht_nerfstudio.corrections.exposure import exposed
from nht_nerfstudio.render.ray_grid import View


class Look(NamedTuple):
    """A photo's exposure, and the correction of its camera. None leaves that as it is."""

    exposure: Tensor | None = None
    camera: Tensor | None = None

    def view(self, view: View) -> View:
        return view if self.camera is None else corrected_view(view, self.camera.to(view.camera_to_world.device))

    def colours(self, outputs: dict[str, Tensor], has_background: bool) -> Tensor:
        """Returns the `rgb` [H, W, 3] of a render at this exposure. A flat background keeps its colour."""
        rgb = outputs["rgb"]
        if self.exposure is None:
            return rgb
        cover = outputs["accumulation"][..., 0] if has_background else None
        return (
            exposed(rgb.permute(2, 0, 1), self.exposure.to(rgb.device), cover).clamp(0, 1).permute(1, 2, 0).contiguous()
        )
