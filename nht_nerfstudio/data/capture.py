"""What a capture holds, whatever its layout on disk."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from nht_nerfstudio.errors import InputError

# The names of nerfstudio's camera types.
Projection = Literal["PERSPECTIVE", "FISHEYE", "FISHEYE624", "EQUIRECTANGULAR", "ORTHOPHOTO"]


@dataclass(frozen=True)
class Intrinsics:
    """A camera's projection, in pixels. The centre of the top left pixel is (0.5, 0.5)."""

    projection: Projection
    width: int
    height: int
    fx: float
    """For an orthographic camera, pixels per unit of length."""
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = (0.0,) * 6
    """k1..k4, p1, p2. Fisheye624 has six radial, two tangential and four thin-prism terms."""

    def resized(self, width: int, height: int) -> "Intrinsics":
        """The same view at another image size."""
        x, y = width / self.width, height / self.height
        return replace(self, width=width, height=height, fx=self.fx * x, fy=self.fy * y, cx=self.cx * x, cy=self.cy * y)


@dataclass(frozen=True, eq=False)
class Photo:
    """One posed image."""

    path: Path
    intrinsics: Intrinsics
    """At the size that the capture states, which the file need not have."""
    camera_to_world: np.ndarray
    """[3, 4] float64, with OpenGL axes: x right, y up, z backward."""
    mask_path: Path | None = None


@dataclass(frozen=True, eq=False)
class Capture:
    """Posed photos and seed points, in the capture's own coordinates."""

    layout: Literal["colmap", "transforms", "blender"]
    photos: tuple[Photo, ...]
    """In order of name."""
    points: np.ndarray | None = None
    """[P, 3] float64, finite and never empty."""
    colors: np.ndarray | None = None
    """[P, 3] uint8, present whenever the points are."""
    splits: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """Indices of the photos in "train", "val" and "test"; empty if the capture states no split."""
    notes: tuple[str, ...] = ()
    """What the user should hear about the way the capture was read."""

    @property
    def camera_to_worlds(self) -> np.ndarray:
        """[N, 3, 4] float64."""
        return np.stack([photo.camera_to_world for photo in self.photos])

    def split(self, name: str, eval_interval: int = 8) -> tuple[int, ...]:
        """Indices of the photos in a split. Where nothing is held out, "val" and "test" are the training photos."""
        if name not in ("train", "val", "test"):
            raise InputError(f"There is no split named {name!r}. Use train, val or test.")
        if self.splits:
            return self.splits[name]
        everything = tuple(range(len(self.photos)))
        held_out = everything[::eval_interval] if eval_interval else ()
        if len(held_out) in (0, len(everything)):
            return everything
        return tuple(index for index in everything if index % eval_interval) if name == "train" else held_out
