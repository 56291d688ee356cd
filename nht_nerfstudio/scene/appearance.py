"""How a scene turns features into colour."""

from dataclasses import dataclass
from typing import Literal, get_args

from nht_nerfstudio.decoder.network import Network
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.primitives import KINDS, Kind, KindName
from nht_nerfstudio.render.blend import ENCODINGS, SH_FEATURES, BlendOptions, Encoding, channel_count

ViewEncoding = Literal["per-ray", "centre-ray"]

MAX_FEATURES = 256


def require(config: object, name: str, holds: bool, rule: str) -> None:
    """Raises an InputError that names the setting's flag and its `rule`, unless the rule holds."""
    if not holds:
        flag = "--pipeline.model." + name.replace("_", "-")
        raise InputError(f"{flag} is {getattr(config, name)}. It must be {rule}.")


@dataclass
class Appearance:
    """The settings that belong to a trained scene. The defaults are the paper's."""

    primitive: KindName = "gaussian"
    """The kind of primitive that the scene is made of. The methods nht-2dgs and nht-triangles have the recipes that
    suit surfels and triangles."""
    num_features: int = 48
    """The number of features per primitive, up to 256. A Gaussian shares them out over 4 vertices, and a surfel or a
    triangle over 3."""
    feature_encoding: Encoding = "sincos"
    """The function that encodes the interpolated features before they are blended. With sh there is no texture and no
    decoder: each primitive has one colour from spherical harmonics, as an ordinary splat has."""
    min_weight: float = 0.0
    """A hit is skipped if its blending weight, alpha times transmittance, is below this value. That saves time."""
    pixel_filter: float = 0.0
    """Anti-aliasing: the variance of the filter with which pictures are drawn, in pixels squared. A square pixel's is
    1/12, and 0 turns the filter off. Training does not depend on it."""
    filter_beyond_photos: bool = False
    """Whether the filter takes only what a picture's pixels are larger than the photos' were, which were filtered."""
    cull_by_centre: bool = False
    """Whether a primitive is dropped if its centre is less than 0.01 ahead of the camera, or more than a tenth of the
    picture outside it. The authors' code does that, so their models are drawn with it."""
    view_encoding: ViewEncoding = "per-ray"
    """The view direction that the decoder sees: each pixel's own, or the camera's axis for the whole image."""
    decoder_width: int = 128
    """The number of units in each hidden layer of the decoder."""
    decoder_layers: int = 3
    """The number of hidden layers in the decoder."""

    def check(self) -> None:
        require(self, "primitive", self.primitive in KINDS, f"one of {tuple(KINDS)}")
        vertices = self.kind.vertices
        shares_evenly = self.num_features in range(vertices, MAX_FEATURES + 1, vertices)
        require(self, "num_features", shares_evenly, f"a multiple of {vertices}, up to {MAX_FEATURES}")
        require(self, "feature_encoding", self.feature_encoding in ENCODINGS, f"one of {ENCODINGS}")
        require(self, "num_features", self.textured or self.num_features == SH_FEATURES, "48 for sh")
        require(self, "min_weight", 0 <= self.min_weight <= 0.1, "from 0 to 0.1")
        require(self, "pixel_filter", 0 <= self.pixel_filter <= 4, "from 0 to 4")
        for name in ("filter_beyond_photos", "cull_by_centre"):
            require(self, name, isinstance(getattr(self, name), bool), "True or False")
        require(self, "view_encoding", self.view_encoding in get_args(ViewEncoding), "per-ray or centre-ray")
        require(self, "decoder_width", self.decoder_width in (16, 32, 64, 128), "16, 32, 64 or 128")
        require(self, "decoder_layers", self.decoder_layers in range(1, 9), "from 1 to 8")

    @property
    def kind(self) -> Kind:
        return KINDS[self.primitive]

    @property
    def latents(self) -> int:
        """The number of features at each vertex of a primitive (NHT, section 4.1)."""
        return self.num_features // self.kind.vertices

    @property
    def textured(self) -> bool:
        return self.feature_encoding != "sh"

    @property
    def blend_options(self) -> BlendOptions:
        """The options with which training and measurements sample a ray."""
        return BlendOptions(self.feature_encoding, self.min_weight, cull_by_centre=self.cull_by_centre)

    @property
    def picture_options(self) -> BlendOptions:
        """The options with which pictures are drawn. These add the anti-aliasing filter."""
        return self.blend_options._replace(pixel_filter=self.pixel_filter)

    @property
    def channels(self) -> int:
        """The number of blended harmonics per pixel, which the decoder takes in (NHT, section 4.2)."""
        return channel_count(self.num_features, self.feature_encoding, self.kind)

    @property
    def network(self) -> Network:
        return Network(self.channels, self.decoder_width, self.decoder_layers)
