"""A training example: one photo with its camera, and the part of it that a step trains on."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nht_nerfstudio.render.ray_grid import View
from nht_nerfstudio.stereo.depth_map import DepthMap
from nht_nerfstudio.stereo.thumbnail import Thumbnail

# A pixel that differs from a plain backdrop by less than this in each channel may be the backdrop.
BACKDROP_TOLERANCE = 3.5 / 255
# From this alpha on, out of 255, a pixel counts as opaque.
OPAQUE = 250

Colour = tuple[float, float, float]


class FeatureSource(Protocol):
    """A feature map that covers a whole photo, at a size of its own."""

    @property
    def height(self) -> int: ...
    @property
    def width(self) -> int: ...
    def rows(self, indices: Tensor) -> Tensor:
        """Returns float32 [len(indices), width, K]."""


class Subgrid(NamedTuple):
    """The pixels [top::stride, left::stride] of a photo."""

    stride: int
    top: int
    left: int


class Example(NamedTuple):
    """A photo and the view that took it."""

    view: View
    pixels: Tensor
    """uint8 [H, W, 3], or [H, W, 4] with straight alpha."""
    mask: Tensor | None = None
    """bool [H, W], false where the photo tells nothing."""
    photo: int = 0
    """The photo's index among the training photos."""
    features: FeatureSource | None = None
    """The photo's feature map, which the semantic head learns."""
    backdrop: Colour | None = None
    """For an opaque photo of an object against one plain colour, that colour."""
    backdrop_tolerance: float = BACKDROP_TOLERANCE
    """A pixel that differs from the backdrop by less than this in each channel is taken for it."""
    depth: DepthMap | None = None
    """What is known of the distances in the whole photo."""

    def silhouette(self) -> Tensor | None:
        """[H, W]: 1 where the photo shows a surface, and 0 where it shows none. None if the photo does not tell."""
        if self.pixels.shape[2] == 4:
            return self.pixels[..., 3] / 255
        return None if self.backdrop is None else silhouette_of(self.pixels, self.backdrop, self.backdrop_tolerance)

    def thumbnail(self) -> Thumbnail:
        return Thumbnail(self.view, self.pixels, self.mask, self.silhouette())

    def without_background(self) -> Example:
        """Returns the example for a scene that fills the photos. There, what is transparent is merely unknown."""
        if self.pixels.shape[2] == 3:
            return self._replace(backdrop=None)
        is_opaque = self.pixels[..., 3] >= OPAQUE
        return self._replace(
            pixels=self.pixels[..., :3], mask=is_opaque if self.mask is None else is_opaque & self.mask
        )

    def at(self, subgrid: Subgrid) -> Example:
        """Returns the example with those pixels alone."""
        ray_grid = self.view.ray_grid
        top = min(subgrid.top, ray_grid.height - 1)
        left = min(subgrid.left, ray_grid.width - 1)
        rows = slice(top, None, subgrid.stride)
        columns = slice(left, None, subgrid.stride)
        view = View(ray_grid.subgrid(subgrid.stride, top, left), self.view.camera_to_world)
        mask = None if self.mask is None else self.mask[rows, columns]
        return self._replace(view=view, pixels=self.pixels[rows, columns], mask=mask)


class Target(NamedTuple):
    """What a render of an example should show, on the device that trains."""

    view: View
    colours: Tensor
    """[3, H, W] from 0 to 1. Junk colours under alpha 0 have no say."""
    alpha: Tensor | None
    """[H, W] the photo's alpha, if it has one."""
    weights: Tensor | None
    """[H, W] how much each pixel counts, in the loss and in densification. None means 1 everywhere.

    It is 0 for a pixel that is outside the photo's mask or has no ray. Extensions may lower it further.
    """
    background: Tensor | None
    """[3] the colour to show behind the render. None leaves empty space to the decoder."""
    silhouette: Tensor | None
    """[H, W] for a photo with a plain backdrop, 1 where it differs from the backdrop and 0 elsewhere."""

    @classmethod
    def of(cls, example: Example, device: torch.device, background: Tensor | None = None) -> Target:
        """A photo with alpha is laid over the `background` [3], or else over black."""
        pixels = upload(example.pixels, device)
        planes = pixels.permute(2, 0, 1).contiguous().float().div_(255)
        mask = None if example.mask is None else upload(example.mask, device)
        mask = example.view.ray_grid.restrict(mask)
        weights = None if mask is None else mask.float()
        background = None if background is None else upload(background, device)
        if len(planes) == 3:
            silhouette = None if background is None else example._replace(pixels=pixels).silhouette()
            if silhouette is not None and background is not None and example.backdrop_tolerance > BACKDROP_TOLERANCE:
                planes = planes.where(silhouette > 0, background[:, None, None])  # No primitive is to paint its folds.
            return cls(example.view, planes, None, weights, background, silhouette)
        alpha = planes[3]
        colours = planes[:3] * alpha
        if background is not None:
            colours += (1 - alpha) * background[:, None, None]
        return cls(example.view, colours, alpha, weights, background, None)

    @property
    def cover(self) -> Tensor | None:
        """[H, W] how far each pixel shows the scene, and not a flat background. None means 1 everywhere."""
        return self.silhouette if self.alpha is None else self.alpha

    def weighted(self, factors: Tensor) -> Target:
        """Returns the target with each pixel's weight multiplied by its factor [H, W]."""
        return self._replace(weights=factors if self.weights is None else self.weights * factors)

    def mean(self, values: Tensor) -> Tensor:
        """Returns the weighted mean of values [H, W]."""
        if self.weights is None:
            return values.mean()
        return torch.sum(values * self.weights) / self.weights.sum().clamp(min=1)


def silhouette_of(pixels: Tensor, backdrop: Colour, tolerance: float = BACKDROP_TOLERANCE) -> Tensor:
    """uint8 [..., 3] -> [...]: 1 where a pixel differs from a plain backdrop, and 0 elsewhere."""
    differences = pixels / 255 - upload(torch.tensor(backdrop), pixels.device)
    return (differences.abs().amax(-1) > tolerance).float()


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Copies a tensor to the device. It goes through pinned memory, so that the host does not wait for a GPU."""
    if device.type == "cuda" and not tensor.is_cuda:
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)
