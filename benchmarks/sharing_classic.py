"""A classic splat renderer for PLY files: gsplat's torch projection and harmonics, and plain alpha blending in 2D.

It shares nothing with our rasteriser or our PLY writer. gsplat's own blending needs CUDA, so it is restated here.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from gsplat.cuda._torch_impl import _fully_fused_projection, _quat_scale_to_covar_preci, _spherical_harmonics
from nerfstudio.cameras.cameras import Cameras
from plyfile import PlyData
from torch import Tensor

_TILE = 12
_BORDER = 8  # Pixels, for the rays that a lens's distortion bends out of the pinhole's picture.


class Splats(NamedTuple):
    means: Tensor
    covariances: Tensor
    opacities: Tensor
    harmonics: Tensor


def read_splats(path: Path) -> Splats:
    vertices = PlyData.read(str(path))["vertex"]

    def table(prefix: str, suffixes: str | range) -> Tensor:
        return torch.from_numpy(np.stack([vertices[f"{prefix}{suffix}"] for suffix in suffixes], axis=1))

    covariances = _quat_scale_to_covar_preci(table("rot_", range(4)), table("scale_", range(3)).exp(), True, False)[0]
    harmonics = torch.cat([table("f_dc_", range(3))[:, None], table("f_rest_", range(45)).view(-1, 3, 15).mT], dim=1)
    return Splats(table("", "xyz"), covariances, table("opacit", "y")[:, 0].sigmoid(), harmonics)


def render(splats: Splats, camera: Cameras, to_file: Tensor, stride: int = 1) -> Tensor:
    """[H, W, 3] on black, for a perspective camera and the [4, 4] map from its coordinates to the file's.

    The splats are projected through a pinhole, and each pixel is sampled where its own, distorted ray falls.
    """
    camera = camera.reshape(()) if camera.shape else camera
    pose = camera.camera_to_worlds.double()
    axes = to_file[:3, :3] @ pose[:, :3] * pose.new_tensor([1, -1, -1])
    axes, position = axes / axes.norm(dim=0), to_file[:3, :3] @ pose[:, 3] + to_file[:3, 3]
    view = torch.eye(4)
    view[:3] = torch.column_stack([axes.T, -axes.T @ position])
    lens = camera.get_intrinsics_matrices().clone()
    lens[:2, 2] += _BORDER
    size = int(camera.width) + 2 * _BORDER, int(camera.height) + 2 * _BORDER
    projected = _fully_fused_projection(splats.means, splats.covariances, view[None], lens[None], *size)
    radii, centres, depths, conics = (tensor[0] for tensor in projected[:4])
    order = depths.argsort()
    order = order[radii[order] > 0]
    colours = (_spherical_harmonics(3, splats.means[order] - position.float(), splats.harmonics[order]) + 0.5).relu()
    table = torch.column_stack([centres[order], radii[order], conics[order], splats.opacities[order], colours])

    rays = camera.generate_rays(0).directions[::stride, ::stride] @ pose[:, :3].float() * torch.tensor([1, -1, -1])
    samples = (rays / rays[..., 2:]) @ lens[:2].T
    bands = []
    for band in samples.split(_TILE):
        near = _reaching(table, band)
        bands.append(torch.cat([_blend(_reaching(near, tile), tile) for tile in band.split(_TILE, dim=1)], dim=1))
    return torch.cat(bands).clamp(0, 1)


def _reaching(table: Tensor, samples: Tensor) -> Tensor:
    centres, radii = table[:, :2], table[:, 2:3]
    return table[((centres + radii >= samples.amin((0, 1))) & (centres - radii <= samples.amax((0, 1)))).all(1)]


def _blend(table: Tensor, samples: Tensor) -> Tensor:
    x, y, _, a, b, c, opacities = table[:, :7].T.contiguous()
    dx, dy = samples[..., :1] - x, samples[..., 1:] - y
    alphas = (opacities * (-0.5 * (a * dx * dx + c * dy * dy) - b * dx * dy).clamp(min=-20).exp()).clamp(max=0.999)
    alphas *= alphas >= 1 / 255
    after = (1 - alphas).cumprod(-1)
    return (alphas * after / (1 - alphas)).where(after > 1e-4, 0) @ table[:, 7:]
