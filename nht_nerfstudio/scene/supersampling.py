"""Draws a picture that is far smaller than the photos with four rays a pixel.

The pixel filter averages the harmonics, but the decoder is not linear, so an edge within a large pixel gets the wrong
colour. Four rays mend most of that, and such a picture still costs less than one of the photos' size.
"""

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.render.cameras import Optics
from nht_nerfstudio.scene.antialiasing import pixel_angle_of
from nht_nerfstudio.scene.appearance import Appearance
from nht_nerfstudio.scene.viewpoints import Viewpoint

# A picture gets more rays if its pixels are so many times as wide as the photos', and as many times fewer a side.
_LEAST_COARSENESS = 2.5


def rays_per_side(optics: Optics, appearance: Appearance, photos: tuple[Viewpoint, ...]) -> int:
    """Returns 1 or 2. The pose has no say, so that a video does not change from one to the other."""
    if not (appearance.pixel_filter and appearance.filter_beyond_photos and photos):
        return 1
    is_coarse = pixel_angle_of(optics) >= _LEAST_COARSENESS * max(pixel_angle_of(photo.optics) for photo in photos)
    most_pixels = max(photo.optics.width * photo.optics.height for photo in photos) / _LEAST_COARSENESS**2
    return 2 if is_coarse and optics.width * optics.height <= most_pixels else 1


def averaged(image: Tensor, rays: int) -> Tensor:
    """[rays * H, rays * W, C] -> [H, W, C]"""
    return image if rays == 1 else functional.avg_pool2d(image.permute(2, 0, 1), rays).permute(1, 2, 0).contiguous()


def averaged_outputs(outputs: dict[str, Tensor], rays: int) -> dict[str, Tensor]:
    """Takes the images of `Scene.render`. A ray's depth and normal count by its opacity, as those of a hit do."""
    if rays == 1:
        return outputs
    opacities = outputs["accumulation"]
    accumulation = averaged(opacities, rays)
    depth = averaged(opacities * outputs["depth"], rays) / accumulation.clamp(min=torch.finfo(torch.float32).tiny)
    return {
        "rgb": averaged(outputs["rgb"], rays),
        "depth": depth.where(accumulation > 0, depth.max()),
        "accumulation": accumulation,
        "normals": functional.normalize(averaged(opacities * outputs["normals"], rays), dim=2),
    }
