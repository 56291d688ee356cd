"""Moving, rotating and uniformly scaling primitives and cameras."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import Primitives
from nht_nerfstudio.render.cameras import CameraType
from nht_nerfstudio.render.reference import spherical_colours
from nht_nerfstudio.scene.decoder import even_directions
from nht_nerfstudio.scene.viewpoints import Viewpoint

# A matrix's columns may be this far from orthonormal, so that a rotation typed to four places passes.
_TOLERANCE = 1e-3
# Spherical harmonics up to degree 3 have this many coefficients for each colour.
_SH_COEFFICIENTS = 16


class Similarity(NamedTuple):
    """The map from p to scale * rotation @ p + shift, in float64 on the CPU."""

    rotation: Tensor
    scale: float
    shift: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        """Maps points [..., 3], and returns them in float64."""
        return points.double() @ (self.scale * self.rotation.T).to(points.device) + self.shift.to(points.device)

    def poses(self, poses: Tensor) -> Tensor:
        """Moves rigid poses [..., 3, 4], and returns them in float32."""
        axes = self.rotation @ poses[..., :3].double()
        return torch.cat([axes, self(poses[..., 3])[..., None]], dim=-1).float()


def similarity_from(matrix: Any) -> Similarity:
    """Decomposes a [3, 4] or [4, 4] matrix, or raises InputError if it is not a similarity."""
    try:
        rows = torch.as_tensor(matrix, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        rows = torch.empty(0)
    if rows.shape == (4, 4) and torch.allclose(rows[3], rows.new_tensor([0, 0, 0, 1]), atol=1e-6):
        rows = rows[:3]
    if rows.shape != (3, 4) or not rows.isfinite().all():
        raise InputError("matrix must be 3x4 finite numbers, or 4x4 with a last row of 0 0 0 1.")
    linear = rows[:, :3]
    left, singular_values, right = torch.linalg.svd(linear)
    if linear.det() <= 0 or singular_values.max() > singular_values.min() * (1 + _TOLERANCE):
        raise InputError("matrix mirrors, shears or flattens. Give one that only moves, rotates and scales uniformly.")
    return Similarity(rotation=left @ right, scale=float(singular_values.mean()), shift=rows[:, 3])


def transform_primitives(primitives: Primitives, similarity: Similarity, textured: bool) -> Primitives:
    """Moves primitives. A texture lies in its primitive's own frame and needs no change, but spherical harmonics do."""
    primitives = primitives.detach()
    points_per_primitive = primitives.means.shape[1] // 3
    points = primitives.means.unflatten(1, (points_per_primitive, 3))
    moved = primitives.changed(means=similarity(points).flatten(1).float())
    moved = moved.kind.reoriented(moved, similarity.rotation, similarity.scale)
    if textured:
        return moved
    coefficients = moved.features.unflatten(1, (_SH_COEFFICIENTS, 3))
    rotated = _sh_rotation(similarity.rotation).to(coefficients) @ coefficients
    return moved.changed(features=rotated.flatten(1))


def transform_viewpoint(viewpoint: Viewpoint, similarity: Similarity) -> Viewpoint:
    """Moves a camera so that it sees the same picture of a scene that is moved likewise."""
    optics, pose = viewpoint
    if optics.kind is CameraType.ORTHOPHOTO:
        # An orthographic camera's focal length is in pixels per unit of length.
        fx, fy, cx, cy = optics.intrinsics
        optics = optics._replace(intrinsics=(fx / similarity.scale, fy / similarity.scale, cx, cy))
    return Viewpoint(optics, similarity.poses(pose))


def _sh_rotation(rotation: Tensor) -> Tensor:
    """Returns the [16, 16] map from a colour's coefficients to those that show the same along rotated directions."""
    directions = even_directions(64)
    return torch.linalg.pinv(_sh_basis(directions @ rotation.T)) @ _sh_basis(directions)


def _sh_basis(directions: Tensor) -> Tensor:
    """Returns [D, 16] the basis functions along directions [D, 3], by drawing one coefficient at a time."""
    # The coefficients are small, so that no colour is clamped at 0.
    amplitude = 0.1
    one_hot = (amplitude * torch.eye(_SH_COEFFICIENTS, dtype=torch.float64)).repeat_interleave(3, dim=1)
    features = one_hot.repeat(len(directions), 1)
    colours = spherical_colours(features, directions.repeat_interleave(_SH_COEFFICIENTS, dim=0))
    return (colours[:, 0].view(-1, _SH_COEFFICIENTS) - 0.5) / amplitude
