"""What 3D Gaussians and surfels share: a centre, a rotation, and a standard deviation along each axis."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import cross
from torch.nn import functional

from nht_nerfstudio.primitives.hits import MAX_LOG_SCALE, MIN_QUAT_NORM
from nht_nerfstudio.primitives.kind import Geometry, Kind, Split, SplitOptions
from nht_nerfstudio.primitives.parameters import Primitives

# A flat primitive that becomes a 3D Gaussian gets this thickness, relative to its width.
FLATNESS = 0.01
# A Gaussian that starts on a surface has this thickness, relative to its width.
_INITIAL_THICKNESS = 0.3
# Each half of a split primitive lies this many standard deviations from the parent's centre.
_SPLIT_OFFSET = 0.7


class Ellipsoid(Kind):
    """`means` are centres, `quats` are rotations, and `scales` are logarithms of standard deviations."""

    published_strategy = "mcmc"
    scales_are_lengths = True
    splits_by_screen_size = False

    def centres(self, primitives: Primitives) -> Tensor:
        return primitives.means

    def radii(self, primitives: Primitives) -> Tensor:
        return primitives.scales.amax(1).clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE).exp()

    def round_geometry(self, centres: Tensor, sizes: Tensor, quats: Tensor, generator: torch.Generator) -> Geometry:
        return Geometry(centres, quats, sizes.log()[:, None].repeat(1, self.widths.scales))

    def flat_geometry(self, centres: Tensor, sizes: Tensor, quats: Tensor) -> Geometry:
        shape = sizes.new_tensor([1, 1, _INITIAL_THICKNESS])[: self.widths.scales]
        return Geometry(centres, quats, (sizes[:, None] * shape).log())

    def random_geometry(self, centres: Tensor, log_sizes: Tensor, generator: torch.Generator) -> Geometry:
        quats = torch.randn(len(centres), 4, generator=generator)
        return Geometry(centres, quats, log_sizes[:, : self.widths.scales])

    def shrunk(self, primitives: Primitives, factor: float) -> Primitives:
        return primitives.changed(scales=primitives.scales + math.log(factor))

    def reoriented(self, primitives: Primitives, rotation: Tensor, scale: float) -> Primitives:
        from scipy.spatial.transform import Rotation

        x, y, z, w = Rotation.from_matrix(rotation.numpy()).as_quat().tolist()
        axis = primitives.quats.new_tensor([[x, y, z]])
        real, imaginary = unit_quats(primitives.quats).split([1, 3], dim=1)
        product = [w * real - imaginary @ axis.T, w * imaginary + real * axis + cross(axis, imaginary)]
        return primitives.changed(quats=torch.cat(product, dim=1), scales=primitives.scales + math.log(scale))

    def split(
        self, parents: Primitives, screen_sizes: Tensor, room: int, options: SplitOptions, generator: torch.Generator
    ) -> Split:
        """Halves each parent along its longest axis."""
        chosen = torch.arange(min(room, len(parents.means)), device=parents.means.device)
        parents = parents.rows(chosen)
        return Split(chosen, *self.halves(parents, parents.scales.argmax(1), options), chosen)

    def halves(self, parents: Primitives, axis: Tensor, options: SplitOptions) -> tuple[Primitives, Primitives]:
        """Halves each parent along one of its axes [N]."""
        return self._half(parents, axis, _SPLIT_OFFSET, options), self._half(parents, axis, -_SPLIT_OFFSET, options)

    def _half(self, parents: Primitives, axis: Tensor, offset: float, options: SplitOptions) -> Primitives:
        """Returns one of two halves, which together have the parent's variance and texture."""
        axes = self.widths.scales
        along = functional.one_hot(axis, axes).float()
        shrink = math.sqrt(1 - offset**2)
        stretch = 1 + (shrink - 1) * along

        # The shift is given in the parent's frame, and its quaternion rotates it into the world's.
        shift = functional.pad(offset * along * parents.scales.exp(), (0, 3 - axes))
        real, imaginary = functional.normalize(parents.quats).split([1, 3], dim=1)
        twist = 2 * cross(imaginary, shift)
        means = parents.means + shift + real * twist + cross(imaginary, twist)

        power = options.transmittance_power or 1 / (2 * shrink)
        opacities = 1 - (1 - parents.opacities.sigmoid().clamp(max=0.99)) ** power

        features = parents.features
        if options.textured:
            # Each vertex of the half gets the features that the parent interpolates at its position.
            simplex = features.new_tensor(self.simplex)
            in_parent = offset * along[:, None] + simplex * stretch[:, None]
            barycentrics = (1 + in_parent @ simplex.T / axes) / self.vertices
            features = (barycentrics @ features.unflatten(1, (self.vertices, -1))).flatten(1)
        scales = parents.scales + stretch.log()
        return parents.changed(means=means, scales=scales, opacities=opacities.logit(), features=features)


def unit_quats(quats: Tensor) -> Tensor:
    """Normalises quaternions [N, 4]. One of no length becomes the identity, as it is to the rasteriser."""
    if quats.shape[1] == 0:  # This kind has no rotations.
        return quats
    has_length = quats.norm(dim=1, keepdim=True) > MIN_QUAT_NORM
    return functional.normalize(quats).where(has_length, quats.new_tensor([1, 0, 0, 0]))


def without_largest(quats: Tensor) -> tuple[Tensor, Tensor]:
    """Makes each unit quaternion's largest component positive. Returns the others [N, 3], and its index [N]."""
    largest = quats.abs().argmax(1, keepdim=True)
    positive = quats * quats.gather(1, largest).sign()
    return positive[torch.arange(4, device=quats.device) != largest].view(-1, 3), largest[:, 0]


def quats_from_z(directions: Tensor) -> Tensor:
    """[N, 3] -> [N, 4]: quaternions, not of unit length, that turn the z axis onto each of the unit vectors."""
    x, y, z = directions.T
    return torch.stack([1 + z, -y, x, torch.zeros_like(z)], dim=1)


def with_thickness(log_scales: Tensor) -> Tensor:
    """[N, 2] -> [N, 3]: the log scales of thin 3D Gaussians that stand in for discs."""
    return torch.cat([log_scales, log_scales.amin(1, keepdim=True) + math.log(FLATNESS)], dim=1)
