"""Dense features from SigLIP, one for each patch."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.siglip_network import VisionTower


class DenseSiglip(Encoder):
    """Each patch token passes through the pooling head alone, which puts it in the texts' space.

    The network sees square windows of the size that it was trained on. It sees each photo at two scales: whole, for
    large things, and at the given size, for small ones. The two maps are averaged, and their speckle partly cancels.
    """

    upsampling = 2

    def __init__(self, tower: VisionTower, text_model: str) -> None:
        super().__init__()
        self.tower = tower
        self.text_model = text_model
        self.stride = tower.patch

    def forward(self, image: Tensor) -> Tensor:
        side = self.tower.side
        fine = [length // self.stride for length in image.shape[2:]]
        coarse = [round(length * side / min(fine)) for length in fine]
        scales = [coarse, fine] if min(fine) > side else [coarse]
        maps = [functional.interpolate(self._map_at(image, *scale), fine, mode="bilinear") for scale in scales]
        return torch.stack(maps).mean(0)

    def _map_at(self, image: Tensor, rows: int, columns: int) -> Tensor:
        """Returns [1, C, rows, columns]. Where windows overlap, their features are averaged."""
        side, stride = self.tower.side, self.stride
        image = functional.interpolate(image, (rows * stride, columns * stride), mode="bilinear", antialias=True)
        each_alone = torch.eye(side**2, device=image.device).log()[None]
        sums = image.new_zeros(rows, columns, self.tower.head.probe.shape[2])
        for top in _window_starts(rows, side):
            for left in _window_starts(columns, side):
                window = image[..., top * stride : (top + side) * stride, left * stride : (left + side) * stride]
                features = functional.normalize(self.tower.head(self.tower(window), each_alone), dim=2)
                sums[top : top + side, left : left + side] += features.view(side, side, -1)
        return functional.normalize(sums, dim=2).permute(2, 0, 1)[None]


def _window_starts(length: int, side: int) -> list[int]:
    """Returns as few windows as cover the length."""
    return torch.linspace(0, length - side, math.ceil(length / side)).round().long().tolist()
