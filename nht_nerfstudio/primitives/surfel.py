"""Surfels: the Gaussian discs of 2DGS (https://arxiv.org/abs/2403.17888), each hit exactly in its plane."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from nht_nerfstudio.primitives.ellipsoid import Ellipsoid, with_thickness
from nht_nerfstudio.primitives.gaussian import GAUSSIAN
from nht_nerfstudio.primitives.hits import (
    MAX_LOG_SCALE,
    Footprints,
    Hits,
    plane_hits,
    plane_phase_variances,
    rotation_matrices,
)
from nht_nerfstudio.primitives.kind import Widths
from nht_nerfstudio.primitives.parameters import Primitives

MIN_FOOTPRINT = 1e-9


class Surfel(Ellipsoid):
    name = "surfel"
    widths = Widths(means=3, quats=4, scales=2)
    # This is the equilateral triangle round the unit circle.
    simplex = ((3**0.5, -1), (-(3**0.5), -1), (0, 2))

    def as_gaussians(self, primitives: Primitives) -> Primitives:
        return replace(primitives, kind=GAUSSIAN, scales=with_thickness(primitives.scales))

    def reference_filter(
        self, primitives: Primitives, footprints: Footprints, textured: bool
    ) -> tuple[Primitives, Tensor | None]:
        """Only the texture is filtered, since the disc has the low-pass filter of 2DGS."""
        if not textured:
            return primitives, None
        axes = rotation_matrices(primitives.quats)
        scales = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
        slopes = axes.new_tensor(self.simplex).T / 6 @ primitives.features.unflatten(1, (self.vertices, -1))
        in_pixel = plane_phase_variances(axes[..., :2] @ (slopes / scales[..., None]), axes[..., 2], footprints)
        return primitives, in_pixel.minimum(slopes.square().sum(1))

    def reference_hits(self, primitives: Primitives, starts: Tensor, rays: Tensor, footprints: Tensor) -> Hits:
        axes = rotation_matrices(primitives.quats)
        scales = primitives.scales.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
        distances, offsets = plane_hits(primitives.means, axes[..., 2], starts, rays)
        points = torch.einsum("rni,nij->rnj", offsets, axes[..., :2]) / scales
        disc2 = points.square().sum(-1).where(distances > 0, math.inf)

        # This is the low-pass filter of 2DGS: an edge-on or tiny disc gives way to a pixel-sized Gaussian.
        to_centres = primitives.means - starts[:, None]
        nearest = vecdot(to_centres, rays[:, None])
        gaps2 = (to_centres - nearest[..., None] * rays[:, None]).square().sum(-1)
        filter2 = (2 * gaps2 / (footprints + MIN_FOOTPRINT).square()).where(nearest > 0, math.inf)

        on_disc = disc2 <= filter2
        barycentrics = 1 / 3 + points.where(on_disc[..., None], 0) @ points.new_tensor(self.simplex).T / 6
        borderline = (filter2 < 12) & ((disc2 - filter2).abs() < 2e-3 * filter2 + 1e-4)
        windows = torch.exp(-disc2.where(on_disc, filter2) / 2)
        return Hits(windows, distances.where(on_disc, nearest), barycentrics, axes[..., 2], borderline)
