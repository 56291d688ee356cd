"""The one adapter from nerfstudio's cameras to rays."""

import warnings
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from nerfstudio.cameras.cameras import Cameras, CameraType
from nerfstudio.cameras.lie_groups import exp_map_SE3, exp_map_SO3xR3
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.kernel_args import CentreLimits
from nht_nerfstudio.render.native import MAX_IMAGE_SIDE
from nht_nerfstudio.render.ray_grid import MIN_CENTRE_DEPTH, InterpolatedRayGrid, RayGrid, View

EXPONENTIAL_MAPS = {"SO3xR3": exp_map_SO3xR3, "SE3": exp_map_SE3}
"""Each turns tangent vectors [N, 6] into rigid motions [N, 3, 4]."""

_ORDERED_BY_DEPTH = (CameraType.PERSPECTIVE, CameraType.ORTHOPHOTO)
_RADIAL_TERMS = {CameraType.PERSPECTIVE: 4, CameraType.FISHEYE: 4, CameraType.FISHEYE624: 6}
_RAYS_AT_ONCE = 1 << 16  # nerfstudio takes some hundred bytes per ray to make them.
_CENTRE_MARGIN = 0.1  # The authors draw a primitive whose centre is up to this share of the picture outside it.


class Optics(NamedTuple):
    """All of a camera but its pose. Cameras with equal optics share a ray grid."""

    kind: CameraType
    width: int
    height: int
    intrinsics: tuple[float, ...]
    """These are fx, fy, cx and cy, in pixels."""
    distortion: tuple[float, ...]


def view_from_camera(camera: Cameras, device: torch.device) -> View:
    """Returns the rays of one camera, as `Cameras.generate_rays` defines them."""
    return View(_recent_ray_grid(optics_of(camera), device), pose_of(camera).to(device))


def optics_of(camera: Cameras) -> Optics:
    if not isinstance(camera, Cameras) or camera.size != 1:
        found = f"{camera.size} cameras" if isinstance(camera, Cameras) else type(camera).__name__
        raise InputError(f"camera must be one nerfstudio camera, such as cameras[0], not {found}.")
    width, height = int(camera.width), int(camera.height)
    if not 0 < min(width, height) <= max(width, height) <= MAX_IMAGE_SIDE:
        raise InputError(f"camera is {width}x{height} pixels. Choose a size from 1 to {MAX_IMAGE_SIDE} pixels a side.")
    intrinsics = tuple(float(value) for value in (camera.fx, camera.fy, camera.cx, camera.cy))
    distortion: tuple[float, ...] = ()
    if camera.distortion_params is not None:
        distortion = tuple(camera.distortion_params.flatten().tolist())
    return Optics(CameraType(int(camera.camera_type)), width, height, intrinsics, distortion)


def pose_of(camera: Cameras) -> Tensor:
    """Returns the camera-to-world matrix [3, 4], without the scale that camera paths from 3D editors can carry."""
    pose = camera.camera_to_worlds.reshape(-1, 4)[:3].float()
    rotation, position = pose.split([3, 1], dim=1)
    return torch.cat([rotation / rotation.norm(dim=0), position], dim=1)


def camera_from(optics: Optics, pose: Tensor) -> Cameras:
    """Returns a nerfstudio camera of shape [1]."""
    return Cameras(
        pose[None].clone(),
        *optics.intrinsics,
        width=optics.width,
        height=optics.height,
        distortion_params=torch.tensor(optics.distortion) if optics.distortion else None,
        camera_type=optics.kind,
    )


def make_ray_grid(optics: Optics, device: torch.device) -> RayGrid:
    """Has nerfstudio generate every pixel's ray."""
    _hush_ray_generation()
    at_origin = camera_from(optics, torch.eye(4)[:3]).to(device)
    pixels = at_origin.get_image_coords().to(device)
    directions, origins = torch.empty(2, 3, optics.height, optics.width, device=device)
    rows_at_once = max(1, _RAYS_AT_ONCE // optics.width)
    for top in range(0, optics.height, rows_at_once):
        rows = slice(top, top + rows_at_once)
        rays = at_origin.generate_rays(0, coords=pixels[rows])
        directions[:, rows] = rays.directions.permute(2, 0, 1)
        origins[:, rows] = rays.origins.permute(2, 0, 1)
    if optics.kind in _RADIAL_TERMS:
        directions = _corrected_directions(directions, pixels, optics)
    ray_grid = RayGrid(directions, origins if origins.any() else None, wide=optics.kind not in _ORDERED_BY_DEPTH)
    if optics.kind is CameraType.PERSPECTIVE:
        ray_grid.centre_limits = _centre_limits(ray_grid)
    return ray_grid


def interpolate_ray_grid(optics: Optics, device: torch.device) -> InterpolatedRayGrid:
    """Returns a grid whose rays are within about a thirtieth of a pixel of those of `make_ray_grid`."""
    fx, fy, cx, cy = optics.intrinsics
    step = max(1, min(8, int(min(fx, fy)) // 64))
    coarse = optics._replace(
        width=(optics.width - 1) // step + 2,
        height=(optics.height - 1) // step + 2,
        intrinsics=(fx / step, fy / step, (cx - 0.5) / step + 0.5, (cy - 0.5) / step + 0.5),
    )
    return InterpolatedRayGrid(make_ray_grid(coarse, device), step, optics.height, optics.width)


def _centre_limits(ray_grid: RayGrid) -> CentreLimits:
    """Returns the window of a perspective picture, with the authors' margin."""
    border = torch.cat(
        [ray_grid.directions[:, [0, -1]].flatten(1), ray_grid.directions[:, :, [0, -1]].flatten(1)], dim=1
    )
    tangents = border[:2] / -border[2]
    if not tangents.isfinite().all():  # The distortion folds back within the picture.
        return CentreLimits(MIN_CENTRE_DEPTH)
    low, high = tangents.aminmax(dim=1)
    half_pixel = ray_grid.pixel_angle / 2
    margin = half_pixel + _CENTRE_MARGIN * (high - low + 2 * half_pixel)
    (left, bottom), (right, top) = (low - margin).tolist(), (high + margin).tolist()
    return CentreLimits(MIN_CENTRE_DEPTH, left, right, bottom, top)


def _corrected_directions(directions: Tensor, pixels: Tensor, optics: Optics) -> Tensor:
    """Puts right the rays that nerfstudio gets wrong."""
    fx, fy, cx, cy = optics.intrinsics
    rows, columns = pixels.unbind(-1)
    x = (columns - cx) / fx
    y = (cy - rows) / fy
    radii = torch.hypot(x, y)

    # nerfstudio divides by zero for the ray through a fisheye's exact centre.
    forward = directions.new_tensor([0, 0, -1])
    directions = directions.where(radii > 1e-6, forward[:, None, None])

    # It points Fisheye624's rays past 90 degrees backwards.
    if optics.kind is CameraType.FISHEYE624:
        right, up, _ = directions
        backwards = (radii > 1) & (right * x + up * y < 0)
        directions = directions * torch.where(backwards, -1, 1)

    # It makes up rays beyond where the distortion folds back or the sphere ends.
    rim = _rim(optics)
    if rim is None:
        return directions
    _, _, back = directions
    return directions * ((radii <= rim.radius) & (-back >= rim.cosine))


class _Rim(NamedTuple):
    """The outermost rays that a lens has."""

    radius: float
    """Their distance from the principal point, in focal lengths."""
    cosine: float
    """The cosine of their angle to the optical axis."""


def _rim(optics: Optics) -> _Rim | None:
    """Finds where the radial distortion folds back or the sphere ends. A perspective lens may have no such place."""
    perspective = optics.kind is CameraType.PERSPECTIVE
    angles = torch.linspace(0, 1.55 if perspective else torch.pi, 4096, dtype=torch.float64)
    undistorted = angles.tan() if perspective else angles
    terms = optics.distortion[: _RADIAL_TERMS[optics.kind]]
    distorted = undistorted * sum((k * undistorted ** (2 * n + 2) for n, k in enumerate(terms)), 1.0)
    last_rising = int((distorted.diff() > 0).cumprod(0).sum())
    if perspective and last_rising == len(angles) - 1:
        return None
    return _Rim(radius=float(distorted[last_rising]), cosine=float(angles[last_rising].cos()))


_recent_ray_grid = lru_cache(maxsize=4)(make_ray_grid)


@cache
def _hush_ray_generation() -> None:
    """torch warns on a dozen lines of nerfstudio's camera code, about something that no user can mend."""
    warnings.filterwarnings("ignore", "Using a non-tuple sequence", UserWarning, r"nerfstudio\.cameras\.cameras")
