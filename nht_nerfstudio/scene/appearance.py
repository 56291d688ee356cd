"""How a scene turns features into colour."""

from dataclasses import dataclass
from typing import Literal, get_args

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.render.primitives import ENCODINGS, VERTICES, Encoding, Shading, channel_count

ViewEncoding = Literal["per-ray", "centre-ray"]
VIEW_CHANNELS = 9


def require(config: object, name: str, holds: bool, rule: str) -> None:
    """Refuses a setting by the name of its flag."""
    if not holds:
        raise InputError(f"--pipeline.model.{name.replace('_', '-')} is {getattr(config, name)}. It must be {rule}.")


@dataclass
class Appearance:
    """The settings that belong to a trained scene. The defaults are the paper's."""

    num_features: int = 48
    """Features per primitive, a quarter of them on each vertex of its tetrahedron. A multiple of 4, up to 256."""
    feature_encoding: Encoding = "sincos"
    """What the interpolated features pass through before they are blended."""
    min_weight: float = 0.0
    """A hit that would make up less of its pixel than this is skipped, which saves time."""
    view_encoding: ViewEncoding = "per-ray"
    """The direction that the decoder sees: each pixel's own, or the camera's axis for the whole image."""
    decoder_width: int = 128
    """Units in each hidden layer of the decoder."""
    decoder_layers: int = 3
    """Hidden layers of the decoder."""

    def check(self) -> None:
        require(self, "num_features", self.num_features in range(VERTICES, 257, VERTICES), "a multiple of 4, up to 256")
        require(self, "feature_encoding", self.feature_encoding in ENCODINGS, f"one of {ENCODINGS}")
        require(self, "min_weight", 0 <= self.min_weight <= 0.1, "from 0 to 0.1")
        require(self, "view_encoding", self.view_encoding in get_args(ViewEncoding), "per-ray or centre-ray")
        require(self, "decoder_width", self.decoder_width in (16, 32, 64, 128), "16, 32, 64 or 128")
        require(self, "decoder_layers", self.decoder_layers in range(1, 9), "from 1 to 8")

    @property
    def shading(self) -> Shading:
        return Shading(self.feature_encoding, self.min_weight)

    @property
    def channels(self) -> int:
        return channel_count(self.num_features, self.feature_encoding)

    @property
    def matrix_shapes(self) -> list[tuple[int, int]]:
        """The decoder's [outputs, inputs] matrices. As in tiny-cuda-nn, both ends are padded to multiples of 16."""
        inputs, width = -(-(self.channels + VIEW_CHANNELS) // 16) * 16, self.decoder_width
        return [(width, inputs), *[(width, width)] * (self.decoder_layers - 1), (16, width)]
