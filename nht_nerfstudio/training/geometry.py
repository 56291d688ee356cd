"""The two losses by which 2DGS makes the primitives form surfaces. Each is a map of the image."""

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

from nht_nerfstudio.render.lens import Lens

_FAINT = 1e-3  # An accumulation below which a pixel has no depth to speak of.


def normal_error(surface: Tensor, accumulation: Tensor, lens: Lens) -> Tensor:
    """[H, W]: the blended 1 - cos between each hit's normal and that of the depth image. It is 0 along the border."""
    if min(accumulation.shape) < 3:
        return torch.zeros_like(accumulation)
    points = lens.directions * (surface[0] / accumulation.clamp(min=_FAINT))
    points = points if lens.origins is None else points + lens.origins
    across, down = points[:, 1:-1, 2:] - points[:, 1:-1, :-2], points[:, 2:, 1:-1] - points[:, :-2, 1:-1]
    normals = cross(down, across, dim=0)
    normals = normals * (normals.square().sum(0) + 1e-20).rsqrt()  # Any less would overflow the gradient.
    facing = -vecdot(normals.detach(), lens.directions[:, 1:-1, 1:-1], dim=0).sign()
    errors = accumulation[1:-1, 1:-1] - facing * vecdot(normals, surface[1:4, 1:-1, 1:-1], dim=0)
    return functional.pad(errors, (1, 1, 1, 1))


def distortion(surface: Tensor, accumulation: Tensor) -> Tensor:
    """[H, W]: the sum over pairs of a ray's hits of both weights times the squared gap, relative to the depth."""
    depth = (surface[0] / accumulation.clamp(min=_FAINT)).detach().where(accumulation > _FAINT, 1)
    return (accumulation * surface[4] - surface[0].square()) / depth.square().clamp(min=1e-12)
