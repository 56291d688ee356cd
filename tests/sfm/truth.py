"""Photos to pose, and holding found poses to true ones, which they can match only up to a similarity."""

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation


def save_all(folder, pictures):
    folder.mkdir(exist_ok=True)
    for number, pixels in enumerate(pictures):
        Image.fromarray(pixels).save(folder / f"{number:02}.png")
    return folder


def pose_errors(found, true):
    """Takes two [N, 3, 4] stacks. Returns the largest error in degrees, and in position as a share of the extent."""
    found_rotations = Rotation.from_matrix(found[:, :, :3])
    true_rotations = Rotation.from_matrix(true[:, :, :3])
    offsets = true_rotations * found_rotations.inv()
    degrees = np.degrees((offsets * offsets.mean().inv()).magnitude())

    found_centres = offsets.mean().apply(found[:, :, 3] - found[:, :, 3].mean(0))
    true_centres = true[:, :, 3] - true[:, :, 3].mean(0)
    found_centres *= np.linalg.norm(true_centres) / np.linalg.norm(found_centres)
    distances = np.linalg.norm(found_centres - true_centres, axis=1)
    return degrees.max(), distances.max() / np.ptp(true_centres, axis=0).max()
