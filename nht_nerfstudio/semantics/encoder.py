"""What the image encoders share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn


class Encoder(nn.Module, ABC):
    """From a photo to a map of features."""

    text_model: str
    stride: int
    """The sides of the network's input are multiples of this."""

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """From [1, 3, H, W] in [0, 1] to [1, C, h, w]."""

    @torch.inference_mode()
    def encode(self, photo: Tensor, size: int) -> Tensor:
        """From [H, W, 3] in [0, 1] to [h, w, C] of unit length. The network sees the longer side at about `size`.

        The photo is stretched to whole strides, never cropped or padded, so the map covers exactly the photo.
        """
        scale = size / max(photo.shape[:2])
        sides = [self.stride * max(1, round(side * scale / self.stride)) for side in photo.shape[:2]]
        image = nn.functional.interpolate(photo.permute(2, 0, 1)[None], sides, mode="bilinear", antialias=True)
        return nn.functional.normalize(self(image)[0].permute(1, 2, 0), dim=2)


def placed_tokens(patches: Tensor, class_token: Tensor, positions: Tensor, mode: str) -> Tensor:
    """A vision transformer's input [1, 1 + h w, D] for patches [1, D, h, w].

    `positions` [1 + n², D] were learned for the class token and a square grid, which is resized to h × w.
    """
    side = round((len(positions) - 1) ** 0.5)
    grid = nn.functional.interpolate(positions[1:].T.reshape(1, -1, side, side), patches.shape[2:], mode=mode)
    return torch.cat([(class_token + positions[0]).view(1, 1, -1), (patches + grid).flatten(2).mT], dim=1)
