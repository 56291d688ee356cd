"""The densification of Triangle Splatting (https://arxiv.org/abs/2505.19175)."""

from torch import Tensor

from nht_nerfstudio.primitives.triangle import sharpness
from nht_nerfstudio.training.strategies.base import PUBLISHED_SETTINGS
from nht_nerfstudio.training.strategies.splitting import SplittingStrategy


class TriangleSplattingStrategy(SplittingStrategy):
    settings = PUBLISHED_SETTINGS

    def split_chances(self, step: int) -> Tensor:
        """The rounds take turns: one prefers triangles with hard edges, and the next prefers opaque ones."""
        round_number = step // self.schedule.refine_period
        if round_number % 2 == 0:
            return 1 / sharpness(self.primitives)
        return self.primitives.opacities.sigmoid()
