"""A classic splat renderer for PLY files: gsplat's torch projection and harmonics, and plain alpha blending in 2D.

It shares nothing with our rasteriser or our PLY writer. gsplat's own blending needs CUDA, so it is restated here.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from gsplat.cuda._torch_impl import _fully_fused_projection, _quat_scale_to_covar_preci, _spherical_harmonics
from nerfstudio.cameras.cameras import Cameras
from plyfile import PlyData
from torch import Tensor

_TILE = 12
_BORDER = 8  # So many pixels surround the pinhole's picture, for the rays that distortion bends out of it.
_OPENCV_FROM_OPENGL_AXES = (1, -1, -1)
_SH_DEGREE = 3


class Splats(NamedTuple):
    means: Tensor
    covariances: Tensor
    opacities: Tensor
    harmonics: Tensor


class _Projected(NamedTuple):
    """Splats on the screen, from front to back."""

    means2d: Tensor
    radii: Tensor
    conics: Tensor
    opacities: Tensor
    colours: Tensor

    def reaching(self, samples: Tensor) -> "_Projected":
        """Keeps the splats that overlap the bounding box of some points [h, w, 2] on the screen."""
        radii = self.radii[:, None]
        overlaps = (self.means2d + radii >= samples.amin((0, 1))) & (self.means2d - radii <= samples.amax((0, 1)))
        kept = overlaps.all(1).nonzero().flatten()
        return _Projected(*(tensor[kept] for tensor in self))


def read_splats(path: Path) -> Splats:
    vertices = PlyData.read(str(path))["vertex"]

    def columns(names: Iterable[str]) -> Tensor:
        return torch.from_numpy(np.stack([vertices[name] for name in names], axis=1))

    def numbered(prefix: str, count: int) -> Tensor:
        return columns(f"{prefix}_{index}" for index in range(count))

    quats = numbered("rot", 4)
    scales = numbered("scale", 3).exp()
    covariances, _ = _quat_scale_to_covar_preci(quats, scales, compute_covar=True, compute_preci=False)
    sh0 = numbered("f_dc", 3)[:, None]
    sh_rest = numbered("f_rest", 45).view(-1, 3, 15).mT
    return Splats(
        means=columns(["x", "y", "z"]),
        covariances=covariances,
        opacities=columns(["opacity"]).squeeze(1).sigmoid(),
        harmonics=torch.cat([sh0, sh_rest], dim=1),
    )


def render(splats: Splats, camera: Cameras, to_file: Tensor, stride: int = 1) -> Tensor:
    """Draws [H, W, 3] on black, for a perspective camera and the [4, 4] map from its coordinates to the file's.

    The splats are projected through a pinhole, and each pixel is sampled where its own, distorted ray falls.
    """
    if camera.shape:
        camera = camera.reshape(())
    intrinsics = camera.get_intrinsics_matrices().clone()
    intrinsics[:2, 2] += _BORDER
    projected = _project(splats, camera, intrinsics, to_file)

    directions = camera.generate_rays(0).directions[::stride, ::stride]
    in_camera = directions @ camera.camera_to_worlds[:, :3].float() * torch.tensor(_OPENCV_FROM_OPENGL_AXES)
    samples = (in_camera / in_camera[..., 2:]) @ intrinsics[:2].T
    bands = []
    for band in samples.split(_TILE):
        in_band = projected.reaching(band)
        tiles = [_blend(in_band.reaching(tile), tile) for tile in band.split(_TILE, dim=1)]
        bands.append(torch.cat(tiles, dim=1))
    return torch.cat(bands).clamp(0, 1)


def _project(splats: Splats, camera: Cameras, intrinsics: Tensor, to_file: Tensor) -> _Projected:
    pose = camera.camera_to_worlds.double()
    axes = to_file[:3, :3] @ pose[:, :3] * pose.new_tensor(_OPENCV_FROM_OPENGL_AXES)
    axes = axes / axes.norm(dim=0)
    position = to_file[:3, :3] @ pose[:, 3] + to_file[:3, 3]
    viewmat = torch.eye(4)
    viewmat[:3] = torch.column_stack([axes.T, -axes.T @ position])

    width = int(camera.width) + 2 * _BORDER
    height = int(camera.height) + 2 * _BORDER
    *of_one_camera, _ = _fully_fused_projection(
        splats.means, splats.covariances, viewmat[None], intrinsics[None], width, height
    )
    radii, means2d, depths, conics = (tensor.squeeze(0) for tensor in of_one_camera)
    order = depths.argsort()
    order = order[radii[order] > 0]
    directions = splats.means[order] - position.float()
    colours = (_spherical_harmonics(_SH_DEGREE, directions, splats.harmonics[order]) + 0.5).relu()
    return _Projected(means2d[order], radii[order], conics[order], splats.opacities[order], colours)


def _blend(splats: _Projected, samples: Tensor) -> Tensor:
    """Blends from front to back as 3DGS does (https://arxiv.org/abs/2308.04079), with gsplat's thresholds."""
    x, y = splats.means2d.T.contiguous()
    a, b, c = splats.conics.T.contiguous()
    dx = samples[..., :1] - x
    dy = samples[..., 1:] - y
    exponents = -0.5 * (a * dx * dx + c * dy * dy) - b * dx * dy
    alphas = (splats.opacities * exponents.clamp(min=-20).exp()).clamp(max=0.999)
    alphas = alphas.where(alphas >= 1 / 255, 0)
    transmittance_after = (1 - alphas).cumprod(-1)
    weights = (alphas * transmittance_after / (1 - alphas)).where(transmittance_after > 1e-4, 0)
    return weights @ splats.colours
