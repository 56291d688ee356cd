"""The errors of a photo's camera: its pose, its focal length and its rolling shutter.

A correction is a vector of 13, in the camera's own frame. A rolling shutter is a camera that turns while its sensor is
read, as in Gaussian Splatting on the Move (https://arxiv.org/abs/2403.13327). A phone that is held upright reads its
picture from side to side, so there is a turn across the picture as well as one down it.
"""

import math

import torch
from torch import Tensor

from nht_nerfstudio.corrections.cells import picture_coordinates
from nht_nerfstudio.render.cameras import EXPONENTIAL_MAPS
from nht_nerfstudio.render.kernel_args import Rays
from nht_nerfstudio.render.ray_grid import RayGrid, View

CAMERA_SIZE = 13
SHIFT, TURN, TURN_ACROSS, TURN_DOWN, ZOOM = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12), 12
POSE, SHUTTER = slice(0, 6), slice(6, 12)
KINDS = POSE, TURN_ACROSS, TURN_DOWN, slice(ZOOM, CAMERA_SIZE)
"""A capture may have any of these kinds of error without the others."""

# A typical ray lies so many radians from the camera's axis.
_OFF_AXIS = 0.4


def motions_of(corrections: Tensor) -> Tensor:
    """[N, 13] -> [N, 3, 4] the rigid motion of each camera in its own frame."""
    return EXPONENTIAL_MAPS["SO3xR3"](corrections[:, POSE])


def moved_pose(pose: Tensor, motion: Tensor) -> Tensor:
    """Both are [3, 4]."""
    moved = pose[:, :3] @ motion
    moved[:, 3] += pose[:, 3]
    return moved


def corrected_view(view: View, correction: Tensor) -> View:
    """The view may be of all the photo's pixels, or of every nth."""
    return View(warped(view.ray_grid, correction), moved_pose(view.camera_to_world, motions_of(correction[None])[0]))


def warped(ray_grid: RayGrid, correction: Tensor) -> RayGrid:
    """Returns the rays after the correction's rolling shutter and zoom."""
    directions = ray_grid.directions
    places = picture_coordinates(ray_grid.height, ray_grid.width, directions.device)
    turns = (correction[SHUTTER].view(2, 3).T @ places.flatten(1)).view_as(directions)
    moved = directions + _cross(turns, directions)
    moved[:2] *= 1 - correction[ZOOM]
    return with_directions(ray_grid, moved)


def with_directions(ray_grid: RayGrid, directions: Tensor) -> RayGrid:
    """Returns a grid of the same camera along other directions [3, H, W], which may have any length."""
    x, y, z = directions
    inverse_lengths = (x * x).addcmul_(y, y).addcmul_(z, z).clamp_(min=1e-20).rsqrt_()
    return ray_grid.with_rays(Rays(directions * inverse_lengths, ray_grid.origins))


def camera_equations(ray_grid: RayGrid, v_rays: Tensor, v_colours: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the normal equations, [13, 13] and [13], of a Gauss-Newton step on the correction.

    One backward pass gives both. A pixel's loss is about w |r|^2 / 2, so its gradient by the colour is w r, and by the
    correction g = w J^T r. Along the residual r, the pixel's share w J^T J of the matrix is then g g^T / (w |r|^2).

    Args:
        ray_grid: The rays that were rendered.
        v_rays: [6, H, W] the loss's gradient by their origins and directions.
        v_colours: [3, H, W] its gradient by the render.
        residuals: [3, H, W] the render less the photo.
    """
    directions = ray_grid.directions
    v_origins, v_directions = v_rays.split(3)
    torques = _cross(directions, v_directions)
    across, down = picture_coordinates(ray_grid.height, ray_grid.width, directions.device)
    by_zoom = directions[2] * (torques[1] * directions[0] - torques[0] * directions[1])
    gradients = torch.cat([v_origins, torques, torques * across, torques * down, -by_zoom[None]]).flatten(1)

    errors = residuals.square().sum(0).sqrt().flatten()
    pulls = v_colours.square().sum(0).sqrt().flatten()
    # An absolute error's w grows without bound as the pixel comes right, which would stall the fit.
    curvatures = 1 / ((pulls + 0.1 * pulls.mean()) * (errors + errors.mean())).clamp(min=1e-20)
    return (gradients * curvatures) @ gradients.T, -gradients.sum(1)


def typical_distance(matrix: Tensor) -> Tensor:
    """Returns the distance at which a shift of the camera changes the picture as much as a turn of one radian."""
    diagonal = matrix.diagonal()
    return (diagonal[TURN][:2].sum() / diagonal[SHIFT][:2].sum()).sqrt()


def angular_sizes(corrections: Tensor, distances: Tensor) -> Tensor:
    """[N, 13] and [N, 1] -> [N, 4]: about the angle by which each of the KINDS moves a ray."""
    shift, turn = (corrections[:, SHIFT] / distances).T, corrections[:, TURN].T
    # A shift to the side and a turn the other way nearly cancel.
    poses = torch.stack([shift[0] - turn[1], shift[1] + turn[0], _OFF_AXIS * shift[2], _OFF_AXIS * turn[2]], dim=1)
    levers = corrections.new_tensor([1, 1, _OFF_AXIS]) / math.sqrt(3)
    shutters = (corrections[:, kind] * levers for kind in (TURN_ACROSS, TURN_DOWN))
    parts = poses, *shutters, _OFF_AXIS * corrections[:, ZOOM, None]
    return torch.stack([part.norm(dim=1) for part in parts], dim=1)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    """This is several times as fast on planes [3, H, W] as torch's own."""
    return torch.stack([(a[i] * b[j]).addcmul_(a[j], b[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))])
