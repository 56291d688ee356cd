"""What a capture holds, whatever its layout on disk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from nht_nerfstudio.errors import InputError

SPLITS = ("train", "val", "test")
# The model, points and axes that are read decide where a run's scene lies. So a run records the version of the rules
# that choose them, and is always opened under those. A change that would move a stored run's cameras needs a new one.
# From version 3 on, the photos' colour profiles are followed, and the scene is levelled by the cameras' x axes.
CAPTURE_RULES = 3

# These are the names of nerfstudio's camera types.
Projection = Literal["PERSPECTIVE", "FISHEYE", "FISHEYE624", "EQUIRECTANGULAR", "ORTHOPHOTO"]


@dataclass(frozen=True)
class Intrinsics:
    """A camera's projection, in pixels. The centre of the top left pixel is (0.5, 0.5)."""

    projection: Projection
    width: int
    height: int
    fx: float
    """An orthographic camera's focal lengths are in pixels per unit of length."""
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = (0.0,) * 6
    """The terms are k1 to k4, p1 and p2. Fisheye624 has six radial, two tangential and four thin-prism terms."""
    dropped: tuple[str, float] = field(default=("", 0.0), compare=False)
    """A term that the capture states and this lacks, with the share of the longer side by which it moves a pixel."""

    def resized(self, width: int, height: int) -> "Intrinsics":
        """Returns the intrinsics of the same view at another image size."""
        scale_x = width / self.width
        scale_y = height / self.height
        return replace(
            self,
            width=width,
            height=height,
            fx=self.fx * scale_x,
            fy=self.fy * scale_y,
            cx=self.cx * scale_x,
            cy=self.cy * scale_y,
        )


@dataclass(frozen=True, eq=False)
class Photo:
    """One posed image."""

    path: Path
    intrinsics: Intrinsics
    """The intrinsics are for the size that the capture states. The file may have another size."""
    camera_to_world: np.ndarray
    """[3, 4] float64, with OpenGL axes: x right, y up, z backward."""
    mask_path: Path | None = None
    mask_is_inverted: bool = False
    """An inverted mask is white, not black, where the photo is left out."""
    margin: float = 0.0
    """A rim of this width is left out too. It is given as a share of the longer side."""
    read_depth: Callable[[], np.ndarray] | None = None
    """If a sensor recorded a depth map, this reads it: [h, w] z-depths over the whole picture, with 0 for unknown."""
    follows_colours: bool = True
    """Whether the file's colour profile counts. It does not for a run that began without."""

    def margin_pixels(self, width: int, height: int) -> int:
        """Returns the width of the rim when the photo is read at this size."""
        return int(self.margin * max(width, height))


class SeedPoints(NamedTuple):
    """The sparse point cloud that structure from motion leaves."""

    points: np.ndarray
    """[P, 3] float64."""
    colors: np.ndarray
    """[P, 3] uint8."""


@dataclass(frozen=True, eq=False)
class Capture:
    """Posed photos and seed points, in the capture's own coordinates."""

    layout: str
    """The name of the module that read the capture, such as "colmap", "transforms" or "blender"."""
    photos: tuple[Photo, ...]
    """The photos are sorted by name."""
    points: np.ndarray | None = None
    """[P, 3] float64, finite and never empty."""
    colors: np.ndarray | None = None
    """[P, 3] uint8, present whenever the points are."""
    splits: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The indices of the photos in each of `SPLITS`. The mapping is empty if the capture states no split."""
    notes: tuple[str, ...] = ()
    """These messages tell the user about the way in which the capture was read."""
    root: Path = Path()
    """The capture's folder."""
    source: Path = Path()
    """The file or folder that holds the poses."""

    def with_note(self, note: str) -> "Capture":
        return replace(self, notes=(*self.notes, note))

    @property
    def camera_to_worlds(self) -> np.ndarray:
        """[N, 3, 4] float64."""
        return np.stack([photo.camera_to_world for photo in self.photos])

    def split(self, name: str, eval_interval: int = 8) -> tuple[int, ...]:
        """Returns the indices of a split's photos. If none is held out, "val" and "test" are the training photos."""
        if name not in SPLITS:
            raise InputError(f"There is no split named {name!r}. Use train, val or test.")
        if self.splits:
            return self.splits[name]
        everything = tuple(range(len(self.photos)))
        held_out = everything[::eval_interval] if eval_interval else ()
        if len(held_out) in (0, len(everything)):
            return everything
        if name == "train":
            return tuple(index for index in everything if index % eval_interval != 0)
        return held_out
