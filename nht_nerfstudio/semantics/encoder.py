"""What the image encoders share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from nht_nerfstudio.semantics.upsampling import upsampled


class Encoder(nn.Module, ABC):
    """An encoder turns a photo into a map of features."""

    text_model: str
    """The text encoder whose space the features are in, or "" if there is none."""
    stride: int
    """The sides of the network's input are multiples of this."""
    upsampling = 1
    """The network's output is enlarged so many times, along the photo's edges, before it is stored."""

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """Returns the features [1, C, h, w] of an image [1, 3, H, W] in [0, 1]."""

    @torch.inference_mode()
    def encode(self, photo: Tensor, size: int) -> Tensor:
        """Returns the features [h, w, C], of unit length, of a photo [H, W, 3] in [0, 1].

        The network sees the longer side at about `size`. The photo is stretched to whole strides, never cropped or
        padded, so the map covers exactly the photo.
        """
        scale = size / max(photo.shape[:2])
        sides = [self.stride * max(1, round(side * scale / self.stride)) for side in photo.shape[:2]]
        image = nn.functional.interpolate(photo.permute(2, 0, 1)[None], sides, mode="bilinear", antialias=True)
        features = self(image)[0].permute(1, 2, 0)
        return nn.functional.normalize(features, dim=2)

    def finished(self, features: Tensor, photo: Tensor, basis: Tensor | None) -> Tensor:
        """Reduces a photo's features to the components of a `basis`, and enlarges them. Each pixel has unit length."""
        if basis is not None:
            features = features @ basis.T
        if self.upsampling > 1:
            features = upsampled(features, photo, self.upsampling)
        return nn.functional.normalize(features, dim=2)


def embedded_tokens(
    patches: Tensor, class_token: Tensor, positions: Tensor, mode: str, antialias: bool = False
) -> Tensor:
    """Returns a vision transformer's input [1, 1 + h w, D] for patches [1, D, h, w].

    The position embeddings [1 + n², D] were learned for the class token and a square grid, which is resized to h × w.
    """
    class_position = positions[0]
    grid_positions = positions[1:]
    side = round(len(grid_positions) ** 0.5)
    square = grid_positions.T.reshape(1, -1, side, side)
    grid = nn.functional.interpolate(square, patches.shape[2:], mode=mode, antialias=antialias)
    first_token = (class_token + class_position).view(1, 1, -1)
    patch_tokens = (patches + grid).flatten(2).mT
    return torch.cat([first_token, patch_tokens], dim=1)
