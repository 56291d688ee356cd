"""A hall with noise on its walls, as any lens sees it. It is a quick stand-in for a room."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

_HALF_SIZE = np.array([2.5, 2.0, 1.5])
_PAPER = cv2.resize(np.random.default_rng(0).normal(128, 50, (200, 200, 3)).astype("f4"), (800, 800), interpolation=2)


def walk(steps, turn=3):
    """Returns [steps, 3, 4] poses with OpenGL's axes. The camera is level, and moves sideways."""
    turns = Rotation.from_euler("xz", [(90 + 3 * np.sin(step), turn * step) for step in range(steps)], degrees=True)
    centres = [(0.2 * (step - steps / 2), 0.2 * np.sin(step / 2), 0.1 * np.cos(step)) for step in range(steps)]
    return np.dstack([turns.as_matrix(), centres])


def fisheye_rays(width, height, focal):
    x, y = np.meshgrid(np.arange(width) + 0.5 - width / 2, height / 2 - 0.5 - np.arange(height))
    angles = np.hypot(x, y) / focal
    return np.dstack([x / focal * np.sinc(angles / np.pi), y / focal * np.sinc(angles / np.pi), -np.cos(angles)])


def spherical_rays(width):
    x, y = np.meshgrid(np.arange(width) + 0.5 - width / 2, width / 4 - 0.5 - np.arange(width // 2))
    longitude, latitude = x * 2 * np.pi / width, y * 2 * np.pi / width
    return np.dstack([np.cos(latitude) * np.sin(longitude), np.sin(latitude), -np.cos(latitude) * np.cos(longitude)])


def picture(pose, rays):
    directions = rays @ pose[:, :3].T + 1e-9
    distances = (np.sign(directions) * _HALF_SIZE - pose[:, 3]) / directions
    hits = pose[:, 3] + directions * distances.min(axis=-1, keepdims=True)
    # Each wall gets a part of the paper of its own.
    across, down = (np.float32(32 * hits @ slant + 400) for slant in ((1, 0.7, -0.7), (0, 0.8, 0.8)))
    wall = 2 * distances.argmin(axis=-1) + (np.take_along_axis(hits, distances.argmin(-1)[..., None], -1)[..., 0] > 0)
    across += np.float32(230 * (wall % 3 - 1))
    down += np.float32(300 * (wall // 3) - 150)
    return cv2.remap(_PAPER, across, down, cv2.INTER_LINEAR).clip(0, 255).astype(np.uint8)


def circular(pose, side=160, degrees=190):
    """The picture of a lens that draws a whole circle."""
    rays = fisheye_rays(side, side, side / np.radians(degrees))
    return picture(pose, rays) * (rays[..., 2:] < -np.cos(np.radians(degrees / 2)))


def turned_round(pose, roll=0):
    """The pose of a 360° camera's second lens."""
    return np.column_stack([pose[:, :3] @ Rotation.from_euler("YZ", (180, roll), degrees=True).as_matrix(), pose[:, 3]])
