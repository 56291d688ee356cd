"""The whole scene, whose pictures stand in for photos. A picture is drawn when it is needed, and none is kept."""

import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

from nht_nerfstudio.novel_views.extent import measure_extent
from nht_nerfstudio.novel_views.nearby import nearby_views
from nht_nerfstudio.render.cameras import Optics, make_ray_grid
from nht_nerfstudio.render.rasterize import rasterize
from nht_nerfstudio.render.ray_grid import RayGrid, View
from nht_nerfstudio.scene.decoder import decode_fully
from nht_nerfstudio.scene.scene import Scene, start_views
from nht_nerfstudio.scene.viewpoints import resized
from nht_nerfstudio.training.forward import Render, render
from nht_nerfstudio.training.randomness import generator_for, photo_at

_SEED = 0
_NEAR_VIEWS = 800
# Some cameras stray as far as a visitor does, so that what only a visitor sees is kept too.
_STRAY_VIEWS = 200
_STRAY_JITTER = 0.15
# A step takes this many pixels for each primitive that learns, and at least the second number.
_PIXELS_PER_PRIMITIVE = 0.25
_MIN_PIXELS = 16_000
_MIN_COVERAGE = 0.2
_FINE_STRIDES_UP_TO = 2.5
# An error in the accumulation counts like one of this share of its size in a colour.
_ACCUMULATION_WEIGHT = 0.3
# The semantic head's strongest outputs are held too, scaled to this length.
_HEAD_OUTPUTS = 8
_HEAD_LENGTH = 0.3
_MIN_SQUARED_ERROR = 1e-7


class Teacher:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        device = scene.decoder.device
        extent = measure_extent(scene)
        generator = generator_for(_SEED)
        centres = scene.primitives.centres
        self._viewpoints = nearby_views(extent, _NEAR_VIEWS, centres, generator)
        self._viewpoints += nearby_views(extent, _STRAY_VIEWS, centres, generator, _STRAY_JITTER)
        self._ray_grids: dict[tuple[Optics, float], RayGrid] = {}
        self._background = None if scene.background is None else torch.tensor(scene.background, device=device)
        self._coverage = _coverage_of(scene)
        self._head_rows = _strongest_outputs(scene)
        self._lessons = 0

    def next_view(self, primitives: int) -> View:
        """Returns a view with pixels enough for that many primitives to learn. Its rays are sparser than a photo's."""
        optics, pose = self._viewpoints[photo_at(_SEED, self._lessons, len(self._viewpoints))]
        self._lessons += 1
        pixels = max(_MIN_PIXELS, _PIXELS_PER_PRIMITIVE * primitives)
        stride = _usual_stride(math.sqrt(optics.width * optics.height * self._coverage / pixels))
        device = self.scene.decoder.device
        if (optics, stride) not in self._ray_grids:
            ray_grid = make_ray_grid(resized(optics, 1 / stride), device)
            # A surfel's filter must still take a pixel for as small as a photo's.
            ray_grid.pixel_angle /= stride
            ray_grid.pixel_size /= stride
            self._ray_grids[optics, stride] = ray_grid
        return View(self._ray_grids[optics, stride], pose.to(device))

    def planes_of(self, scene: Scene, view: View) -> tuple[Tensor, Render]:
        """Draws all that a smaller scene must reproduce, as [planes, H, W]."""
        rendered = render(scene, view, self._background)
        planes = [rendered.colours, _ACCUMULATION_WEIGHT * rendered.accumulation[None]]
        if self._head_rows is not None:
            assert rendered.harmonics is not None
            hidden = decode_fully(scene.decoder, scene.appearance, rendered.harmonics, view, hidden=True).hidden
            planes.append(torch.tensordot(self._head_rows, hidden, dims=1))
        image = torch.cat(planes)
        return image if view.ray_grid.complete else image * view.ray_grid.has_ray, rendered

    def teach(self, student: Scene) -> Render:
        """Sends the gradient of the error in one more view to the student's tensors.

        The loss is the root of the mean squared error, so that no view counts for much more than another.
        """
        view = self.next_view(len(student))
        with torch.no_grad():
            wanted, _ = self.planes_of(self.scene, view)
        drawn, rendered = self.planes_of(student, view)
        errors = drawn.detach() - wanted
        squares = errors.square().sum(0)
        rendered.stats.pixel_errors = squares
        drawn.backward(errors / (squares.numel() * (squares.mean() + _MIN_SQUARED_ERROR).sqrt()))
        return rendered

    def sensitivities(self, student: Callable[[], Scene], leaf: Tensor, views: int) -> Tensor:
        """Returns how much the mean squared error grows with the square of a small change to each number of `leaf`.

        That is the sum of the squares of the pixels' derivatives. A gradient of random signs has it for its variance.
        """
        total = torch.zeros_like(leaf)
        generator = generator_for(_SEED, self._lessons)
        for _ in range(views):
            scene = student()
            drawn, _ = self.planes_of(scene, self.next_view(len(scene)))
            signs = 2 * torch.randint(2, drawn.shape, generator=generator).to(drawn) - 1
            (gradient,) = torch.autograd.grad(drawn, leaf, signs)
            total.addcmul_(gradient, gradient, value=1 / (views * drawn[0].numel()))
        return total.nan_to_num_(0, 0, 0)


def _usual_stride(stride: float) -> float:
    """Views share a ray grid for each stride. Small ones go by quarters, since 1 has four times the pixels of 2."""
    return round(stride) if stride > _FINE_STRIDES_UP_TO else max(1, round(4 * stride) / 4)


@torch.no_grad()
def _coverage_of(scene: Scene) -> float:
    """Returns the share of a picture that shows the scene. The empty pixels round an object cost little."""
    options = scene.appearance.blend_options
    shares = [
        float(rasterize(scene.primitives, view, options).accumulation.mean()) for view in start_views(scene, 48, 8)
    ]
    return max(_MIN_COVERAGE, statistics.fmean(shares))


def _strongest_outputs(scene: Scene) -> Tensor | None:
    """Returns rows [K, width] that take the hidden layer to the leading components of the head's features."""
    if scene.head is None or scene.head.codes is not None:
        return None
    matrix = scene.head.matrix
    second_moments = matrix @ (scene.head.moments / scene.head.moments[-1, -1].clamp(min=1e-20)) @ matrix.T
    variances, axes = torch.linalg.eigh(second_moments.nan_to_num(0, 0, 0).cpu())
    rows = axes[:, -_HEAD_OUTPUTS:].T.to(matrix) @ matrix[:, :-1]
    return rows * _HEAD_LENGTH / float(variances.sum().clamp(min=1e-20).sqrt())
