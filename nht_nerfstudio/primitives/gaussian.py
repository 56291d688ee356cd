"""3D Gaussians, each evaluated at its point of highest response along a ray.

NHT (https://arxiv.org/abs/2604.01204), equation 1 and section 4.1, after 3DGUT (https://arxiv.org/abs/2412.12507).
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn import functional

from nht_nerfstudio.primitives.ellipsoid import Ellipsoid
from nht_nerfstudio.primitives.hits import MAX_LOG_SCALE, Footprints, Hits, rotation_matrices
from nht_nerfstudio.primitives.kind import Widths
from nht_nerfstudio.primitives.parameters import Primitives

# This is the regular tetrahedron round the unit sphere of the whitened frame.
TETRAHEDRON = ((6**0.5, -(2**0.5), -1), (-(6**0.5), -(2**0.5), -1), (0, 8**0.5, -1), (0, 0, 3))


class Gaussian(Ellipsoid):
    name = "gaussian"
    widths = Widths(means=3, quats=4, scales=3)
    simplex = TETRAHEDRON

    def as_gaussians(self, primitives: Primitives) -> Primitives:
        return primitives

    def reference_filter(
        self, primitives: Primitives, footprints: Footprints, textured: bool
    ) -> tuple[Primitives, Tensor | None]:
        """Convolves the Gaussian, and each plane wave on it, with an isotropic Gaussian."""
        before = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp().square()
        after = before + footprints.variances[:, None]
        direction = torch.einsum("nij,ni->nj", rotation_matrices(primitives.quats), footprints.directions)

        def picture_area(variances: Tensor) -> Tensor:
            return (variances.prod(1) * (direction.square() / variances).sum(1)).sqrt()

        opacities = primitives.opacities.sigmoid() * picture_area(before) / picture_area(after)
        filtered = primitives.changed(scales=after.log() / 2, opacities=opacities.logit())
        if not textured:
            return filtered, None

        corners = before.new_tensor(TETRAHEDRON)
        latents = primitives.features.unflatten(1, (self.vertices, -1))
        slopes = corners.T / 12 @ latents
        features = latents.mean(1, keepdim=True) + corners @ (slopes * (before / after).sqrt()[..., None])
        ray = functional.normalize(direction / before.sqrt())[..., None]
        across = slopes - ray * (ray.mT @ slopes)
        phase_variances = (across.square() * (1 - before / after)[..., None]).sum(1)
        return filtered.changed(features=features.flatten(1)), phase_variances

    def reference_hits(self, primitives: Primitives, starts: Tensor, rays: Tensor, footprints: Tensor) -> Hits:
        axes = rotation_matrices(primitives.quats)
        log_scales = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
        whiten = axes.mT / log_scales.exp()[:, :, None]
        origins = torch.einsum("nij,rnj->rni", whiten, starts[:, None] - primitives.means)
        directions = torch.einsum("nij,rj->rni", whiten, rays)
        distances = -vecdot(origins, directions) / directions.square().sum(-1)
        points = origins + distances[..., None] * directions
        windows = torch.exp(-points.square().sum(-1) / 2)

        # The normal is the shortest axis, and the last of them if several are equal.
        normals = axes[torch.arange(len(axes)), :, 2 - log_scales.flip(1).argmin(1)]
        return Hits(windows, distances, barycentric(points), normals, torch.zeros_like(windows, dtype=torch.bool))


GAUSSIAN = Gaussian()


def barycentric(points: Tensor) -> Tensor:
    """[..., 3] -> [..., 4]: the signed weights of the tetrahedron's vertices at whitened points."""
    return 1 / 4 + points @ points.new_tensor(TETRAHEDRON).T / 12
