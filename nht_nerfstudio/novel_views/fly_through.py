"""A smooth, level camera path that follows the one that was filmed."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.scene.viewpoints import looking_at, pose_coordinates

# A path's length counts a turn of one radian as much as a move by the distance to what is near.
_LENGTH_PER_SECOND = 0.6
_SECONDS = 5.0, 30.0
_SAMPLES = 2000
# The smoothing reaches about this far along the path, and over one step between photos at least.
_SMOOTHING = 0.15
# A camera within this cosine of looking straight down has no horizon, and keeps its own heading.
_STEEP = 0.9


def seconds_for(path: Tensor, near: float) -> float:
    """Returns a comfortable time in which to pass through the poses [P, 3, 4]."""
    return float(np.clip(_lengths(path, near)[-1] / _LENGTH_PER_SECOND, *_SECONDS))


def fly_through(path: Tensor, near: float, up: Tensor, frames: int) -> list[Tensor]:
    """Returns a pose [3, 4] for each frame, evenly spaced along the smoothed poses [P, 3, 4]."""
    lengths = _lengths(path, near)
    dense = _resampled(path, lengths, _SAMPLES)
    if lengths[-1] > 0:
        reach = max(_SMOOTHING, 0.7 * float(np.median(np.diff(lengths)))) / lengths[-1]
        dense = torch.from_numpy(gaussian_filter1d(dense.numpy(), _SAMPLES * min(reach, 0.2), axis=0, mode="nearest"))
    poses = []
    for pose in _resampled(dense, _lengths(dense, near), frames):
        _, own_up, back, position = pose.T
        back = functional.normalize(back, dim=0)
        steepness = ((back @ up).abs() - _STEEP).clamp(min=0) / (1 - _STEEP)
        poses.append(looking_at(position - near * back, position, up.lerp(own_up, (4 * steepness).clamp(max=1))))
    return poses


def _lengths(path: Tensor, near: float) -> np.ndarray:
    """[P] the length of the path up to each pose. A camera that spins about its axis counts too."""
    coordinates = torch.cat([pose_coordinates(path, near), path[:, :, 0] / 2], dim=1)
    return np.cumsum([0, *coordinates.diff(dim=0).norm(dim=1).tolist()])


def _resampled(path: Tensor, lengths: np.ndarray, count: int) -> Tensor:
    places = np.linspace(0, lengths[-1], count)
    columns = [np.interp(places, lengths, column) for column in path.flatten(1).T.numpy()]
    return torch.from_numpy(np.stack(columns, axis=1)).float().view(count, 3, 4)
