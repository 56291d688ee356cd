"""A map of the cameras from above, with the sides that were not filmed. The scene's z is up."""

import math
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.stereo.thumbnail import looks_inwards

_SIDES = 72
# A camera that faces the subject shows it well from this many radians to either side of itself.
_SWING = math.radians(20)
# A camera within this cosine of looking straight down or up shows every side alike.
_STEEP = 0.9
_SIZE = 640
_MAP_RADIUS = 0.42 * _SIZE
_RING_RADIUS = 0.46 * _SIZE
_MOST_POINTS = 20_000


class Coverage(NamedTuple):
    is_filmed: Tensor
    """[sides] for each azimuth, anticlockwise from x."""
    is_inwards: bool
    """Whether the cameras surround a subject. An azimuth is then where one stood, and otherwise where it looked."""

    @property
    def unfilmed_share(self) -> float:
        return 1 - float(self.is_filmed.float().mean())

    def describe(self) -> str:
        if self.is_filmed.all():
            return "Every side was filmed."
        degrees = round(360 * self.unfilmed_share)
        if self.is_inwards:
            return f"No photo was taken from {degrees} of the 360 degrees round the subject."
        return f"No photo looks towards {degrees} of the 360 degrees round the cameras."


def measure_coverage(poses: Tensor, half_angles: Tensor) -> Coverage:
    """Takes the cameras' poses [C, 3, 4], and half the angle [C] that each sees from side to side."""
    is_inwards = looks_inwards(poses)
    headings = poses[:, :, 2] if is_inwards else -poses[:, :, 2]
    reach = half_angles.clamp(min=_SWING) if not is_inwards else torch.full_like(half_angles, _SWING)
    azimuths = (torch.arange(_SIDES) + 0.5) * math.tau / _SIDES
    cosines = functional.normalize(headings[:, :2]) @ torch.stack([azimuths.cos(), azimuths.sin()])
    is_filmed = (cosines >= reach.cos()[:, None]).any(0)
    return Coverage(is_filmed | (headings[:, 2].abs().median() > _STEEP), is_inwards)


def draw_map(poses: Tensor, points: Tensor, coverage: Coverage) -> Image.Image:
    """Draws the cameras [C, 3, 4] over points [P, 3] of the scene, inside a ring that is red on unfilmed sides."""
    positions = poses[:, :2, 3]
    points = points[:: 1 + len(points) // _MOST_POINTS, :2]
    has_subject = coverage.is_inwards and bool(points.isfinite().any())
    centre = points.nanmedian(0).values if has_subject else positions.mean(0)
    ranges = [(positions - centre).norm(dim=1).max(), (points - centre).norm(dim=1).nanquantile(0.8).nan_to_num(0)]
    zoom = _MAP_RADIUS / max(*map(float, ranges), 1e-9)

    def on_map(places: Tensor) -> list[tuple[float, float]]:
        offsets = zoom * (places - centre)
        inside = offsets[offsets.norm(dim=1) < _RING_RADIUS]
        return [(_SIZE / 2 + x, _SIZE / 2 - y) for x, y in inside.tolist()]

    picture = Image.new("RGB", (_SIZE, _SIZE + 40), "white")
    pen = ImageDraw.Draw(picture)
    pen.point(on_map(points), "grey")
    for (x, y), (back_x, back_y) in zip(on_map(positions), poses[:, :2, 2].tolist(), strict=True):
        pen.line([(x, y), (x - 16 * back_x, y + 16 * back_y)], "royalblue", width=2)
        pen.ellipse([x - 3, y - 3, x + 3, y + 3], "navy")
    ring = [_SIZE / 2 - _RING_RADIUS] * 2 + [_SIZE / 2 + _RING_RADIUS] * 2
    for side, is_filmed in enumerate(coverage.is_filmed.tolist()):
        # Pillow's angles run clockwise.
        start, end = -360 * (side + 1) / _SIDES, -360 * side / _SIDES
        pen.arc(ring, start, end, "lightgrey" if is_filmed else "red", width=3 if is_filmed else 9)
    pen.text((_SIZE / 2, _SIZE + 12), coverage.describe(), "black", anchor="mm", font_size=16)
    return picture
