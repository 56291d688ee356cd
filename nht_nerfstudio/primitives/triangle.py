"""The soft triangles of Triangle Splatting (https://arxiv.org/abs/2505.19175), with the window in their own plane."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn import functional

from nht_nerfstudio.primitives.ellipsoid import with_thickness
from nht_nerfstudio.primitives.gaussian import GAUSSIAN
from nht_nerfstudio.primitives.hits import (
    MAX_LOG_SCALE,
    Footprints,
    Hits,
    plane_hits,
    plane_phase_variances,
    rotation_matrices,
)
from nht_nerfstudio.primitives.kind import Geometry, Kind, Split, SplitOptions, Widths
from nht_nerfstudio.primitives.parameters import Primitives

# These three limits are the same as in csrc/core/triangle.h.
MIN_SHARPNESS = 0.01
MIN_RATIO = 1e-3
MIN_FATNESS = 1e-6

_INITIAL_LOG_SHARPNESS = math.log(1.15)

# A triangle is cut at the midpoints of its edges. Each quarter's corners are given as weights of the parent's.
_MIDDLE_QUARTER = ((0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0))
_CORNER_QUARTERS = (
    ((1, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5)),
    ((0.5, 0.5, 0), (0, 1, 0), (0, 0.5, 0.5)),
    ((0.5, 0, 0.5), (0, 0.5, 0.5), (0, 0, 1)),
)


class Triangle(Kind):
    """`means` are the three corners, `quats` are empty, and `scales` is the logarithm of the window's exponent."""

    name = "triangle"
    widths = Widths(means=9, quats=0, scales=1)
    # The features sit on the corners, which are given along the two edges that leave the first.
    simplex = ((0, 0), (1, 0), (0, 1))
    published_strategy = "triangle-splatting"
    scales_are_lengths = False
    splits_by_screen_size = True

    def centres(self, primitives: Primitives) -> Tensor:
        return _corners(primitives).mean(1)

    def radii(self, primitives: Primitives) -> Tensor:
        arms = _corners(primitives) - primitives.centres[:, None]
        return arms.square().sum(2).amax(1).sqrt() / 2

    def round_geometry(self, centres: Tensor, sizes: Tensor, quats: Tensor, generator: torch.Generator) -> Geometry:
        count = len(centres)
        rotations = torch.linalg.qr(torch.randn(count, 3, 3, generator=generator)).Q
        corners = centres[:, None] + sizes[:, None, None] * (torch.eye(3) - 1 / 3) * math.sqrt(1.5) @ rotations
        return Geometry(corners.flatten(1), quats[:, :0], torch.full((count, 1), _INITIAL_LOG_SHARPNESS))

    def flat_geometry(self, centres: Tensor, sizes: Tensor, quats: Tensor) -> Geometry:
        angles = torch.arange(3) * math.tau / 3
        in_plane = torch.stack([angles.cos(), angles.sin(), torch.zeros(3)], dim=1)
        corners = centres[:, None] + sizes[:, None, None] * in_plane @ rotation_matrices(quats).mT
        return Geometry(corners.flatten(1), quats[:, :0], torch.full((len(centres), 1), _INITIAL_LOG_SHARPNESS))

    def random_geometry(self, centres: Tensor, log_sizes: Tensor, generator: torch.Generator) -> Geometry:
        corners = centres[:, None] + 0.4 * torch.randn(len(centres), 3, 3, generator=generator)
        return Geometry(corners.flatten(1), centres[:, :0], log_sizes[:, :1] + 1.5)

    def shrunk(self, primitives: Primitives, factor: float) -> Primitives:
        return primitives.changed(means=primitives.centres.repeat(1, 3).lerp(primitives.means, factor))

    def reoriented(self, primitives: Primitives, rotation: Tensor, scale: float) -> Primitives:
        """The corners carry a triangle's orientation and size, so nothing is left to do."""
        return primitives

    def split(
        self, parents: Primitives, screen_sizes: Tensor, room: int, options: SplitOptions, generator: torch.Generator
    ) -> Split:
        """Cuts large triangles into four and clones small ones, as Triangle Splatting does."""
        is_large = screen_sizes > options.cut_from
        fits = torch.where(is_large, 3, 1).cumsum(0) <= room
        to_cut = (fits & is_large).nonzero()[:, 0]
        to_clone = (fits & ~is_large).nonzero()[:, 0]

        large = parents.rows(to_cut)
        middles = _quarter(large, _MIDDLE_QUARTER, options.textured)
        first_tips, *other_tips = (_quarter(large, weights, options.textured) for weights in _CORNER_QUARTERS)
        originals, clones = _cloned(parents.rows(to_clone), options.clone_shift, generator)
        return Split(
            parents=torch.cat([to_cut, to_clone]),
            replacements=middles.joined(originals),
            additions=first_tips.joined(*other_tips, clones),
            parent_from_addition=torch.cat([to_cut.repeat(len(_CORNER_QUARTERS)), to_clone]),
        )

    def as_gaussians(self, primitives: Primitives) -> Primitives:
        """Matches the window's total alpha and covariance, which follow from the triangles that its contours make."""
        from scipy.spatial.transform import Rotation

        power = sharpness(primitives)
        means = primitives.centres
        arms = _corners(primitives) - means[:, None]
        spread = 12 / ((power + 3) * (power + 4))
        covariances = (arms.mT @ arms * spread[:, None, None] / 12).double().cpu()
        variances, axes = torch.linalg.eigh(covariances)
        axes = axes.flip(2) * axes.flip(2).det().sign()[:, None, None]
        quats = torch.from_numpy(Rotation.from_matrix(axes.numpy()).as_quat()).roll(1, 1).to(means)
        scales = (variances.flip(1)[:, :2].clamp(min=1e-30).log() / 2).to(means)
        peak = 2 / ((power + 1) * (power + 2)) / spread * 3 * math.sqrt(3) / math.pi
        opacities = (primitives.opacities.sigmoid() * peak).logit(1e-2)
        return Primitives(GAUSSIAN, means, quats, with_thickness(scales), opacities, primitives.features)

    def reference_filter(
        self, primitives: Primitives, footprints: Footprints, textured: bool
    ) -> tuple[Primitives, Tensor | None]:
        """Only the texture is filtered, since the window already falls to 0 at the edges."""
        if not textured:
            return primitives, None
        corners = _corners(primitives)
        edges = corners[:, 1:] - corners[:, :1]
        latents = primitives.features.unflatten(1, (self.vertices, -1))
        gradients = torch.linalg.pinv(edges) @ (latents[:, 1:] - latents[:, :1])
        in_pixel = plane_phase_variances(gradients, functional.normalize(cross(*edges.unbind(1))), footprints)
        over_triangle = latents.var(1, correction=0) / 4
        return primitives, in_pixel.minimum(over_triangle)

    def reference_hits(self, primitives: Primitives, starts: Tensor, rays: Tensor, footprints: Tensor) -> Hits:
        corners = _corners(primitives)
        spans = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).norm(dim=1)
        has_area = spans > MIN_FATNESS * (corners - corners.roll(1, 1)).norm(dim=2).sum(1).square()
        corners = corners.where(has_area[:, None, None], torch.eye(3).to(corners))
        edges = corners.roll(1, 1) - corners.roll(-1, 1)  # Edge i lies opposite corner i.
        lengths = edges.norm(dim=2)
        areas = cross(edges[:, 0], edges[:, 1])
        spans = areas.norm(dim=1, keepdim=True)
        normals = areas / spans

        # The window is the distance to the nearest edge over the inradius, to the power of the sharpness.
        distances, offsets = plane_hits(corners[:, 0], normals, starts, rays)
        inwards = cross(normals[:, None], edges) / lengths[..., None]
        to_edges = vecdot(offsets[:, :, None] + corners[:, :1] - corners.roll(1, 1), inwards)
        ratios, next_ratios, _ = (to_edges * lengths.sum(1, keepdim=True) / spans).sort(dim=2).values.unbind(2)
        powers = MIN_SHARPNESS + primitives.scales[:, 0].clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()
        inside = (ratios > MIN_RATIO) & has_area
        windows = ratios.where(inside, 1).pow(powers) * inside

        # Near an edge, the window's slope multiplies the hit's rounding, which grows as the triangle turns edge-on.
        rounding = 1e-7 * distances * lengths.sum(1) / (spans[:, 0] * (rays @ normals.T).abs())
        on_edge_or_crease = (ratios < 2 * MIN_RATIO + 2000 * rounding) | (next_ratios - ratios < 1e-4)
        borderline = has_area & (ratios > 0) & on_edge_or_crease
        return Hits(windows, distances, to_edges * lengths / spans, normals, borderline)


def sharpness(triangles: Primitives) -> Tensor:
    """[N] the window's exponent. The smaller it is, the harder are the edges."""
    return MIN_SHARPNESS + triangles.scales[:, 0].exp()


def _corners(triangles: Primitives) -> Tensor:
    """[N, corner, 3]"""
    return triangles.means.unflatten(1, (3, 3))


def _quarter(parents: Primitives, corner_weights: tuple[tuple[float, ...], ...], textured: bool) -> Primitives:
    weights = parents.means.new_tensor(corner_weights)

    def at_corners(values: Tensor) -> Tensor:
        return (weights @ values.unflatten(1, (3, -1))).flatten(1)

    features = at_corners(parents.features) if textured else parents.features
    return parents.changed(means=at_corners(parents.means), features=features)


def _cloned(parents: Primitives, shift: float, generator: torch.Generator) -> tuple[Primitives, Primitives]:
    """Returns the parents and their clones, shifted within their plane. Each pair is as opaque as the parent was."""
    opacities = 1 - (1 - parents.opacities.sigmoid().clamp(max=0.99)).sqrt()
    originals = parents.changed(opacities=opacities.logit())
    corners = _corners(parents)
    normals = functional.normalize(cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    shifts = torch.empty(normals.shape).uniform_(-shift, shift, generator=generator).to(normals)
    shifts *= corners.amax(1) - corners.amin(1)
    shifts -= normals * vecdot(shifts, normals)[:, None]
    return originals, originals.changed(means=parents.means + shifts.repeat(1, 3))
