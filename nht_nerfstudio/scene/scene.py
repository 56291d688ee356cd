"""A scene, and drawing it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.cameras import view_from_camera
from nht_nerfstudio.render.lens import View
from nht_nerfstudio.render.primitives import Primitives
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.decoder import decode
from nht_nerfstudio.scene.head import Head

if TYPE_CHECKING:
    from nht_nerfstudio.render.cameras import Cameras

Colour = Sequence[float] | Tensor


@dataclass(frozen=True, eq=False)
class Scene:
    """Textured primitives and their decoder. Get one from `nht_nerfstudio.load`."""

    primitives: Primitives
    decoder: Tensor
    """Flat weights. For a scene in training, their running average."""
    appearance: Appearance
    background: tuple[float, float, float] | None = None
    """What shows where the scene is not opaque. None for the colour that the decoder has learnt for empty space."""
    head: Head | None = None

    def __len__(self) -> int:
        """The number of primitives."""
        return len(self.primitives.means)

    def __repr__(self) -> str:
        return f"Scene({len(self)} primitives, {self.appearance})"

    def render(self, camera: Cameras, *, background: Colour | None = None) -> dict[str, Tensor]:
        """Draws one nerfstudio camera, placed in the coordinates that the scene was trained in.

        Args:
            camera: One camera.
            background: Red, green and blue from 0 to 1, shown where the scene is not opaque. By default it is what
                the scene was trained against: black or white for photos with alpha, otherwise a colour it has learnt.

        Returns:
            [H, W, C] images: `rgb`; `depth`, the distance along each ray; `accumulation`, the opacity; and `normals`,
            unit vectors in the world's frame. Where nothing is hit, the depth is the image's largest and the normal 0.
        """
        return draw(self, view_from_camera(camera, self.decoder.device), background)


def subset(scene: Scene, keep: Tensor) -> Scene:
    """The scene with only the primitives that the mask or index `keep` selects."""
    return replace(scene, primitives=Primitives(*(tensor.detach()[keep] for tensor in scene.primitives)))


def draw(scene: Scene, view: View, background: Colour | None = None) -> dict[str, Tensor]:
    """`Scene.render` for a view."""
    primitives = Primitives(*map(Tensor.detach, scene.primitives))
    harmonics, accumulation, surface = rasterize(primitives, view, scene.appearance.shading, surface=True)
    assert surface is not None
    accumulation = accumulation.clamp(max=1)
    rgb = decode(scene.decoder, scene.appearance, harmonics, view)
    background = scene.background if background is None else background
    if background is not None:
        # What shows through is the decoder's colour for no harmonics at all. Trade that for the one asked for.
        learnt = decode(scene.decoder, scene.appearance, torch.zeros_like(harmonics), view)
        rgb = rgb + (1 - accumulation) * (_colour(background).to(rgb)[:, None, None] - learnt)

    depth = surface[0] / accumulation.clamp(min=1e-10)
    normals = surface[1:4].flatten(1).T @ view.camera_to_world.detach()[:, :3].T
    return {
        "rgb": rgb.clamp(0, 1).permute(1, 2, 0).contiguous(),
        "depth": depth.where(accumulation > 0, depth.max())[..., None],
        "accumulation": accumulation[..., None],
        "normals": functional.normalize(normals, dim=1).view(*depth.shape, 3),
    }


def _colour(background: Colour) -> Tensor:
    try:
        colour = torch.as_tensor(background, dtype=torch.float32).cpu().reshape(3)
    except (TypeError, ValueError, RuntimeError):
        colour = None
    if colour is None or not ((colour >= 0) & (colour <= 1)).all():
        raise InputError(f"background must be three numbers from 0 to 1, not {background!r}.")
    return colour
