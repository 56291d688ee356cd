"""The encoders that `--encoder` can name, and what each takes by default."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics import siglip
from nht_nerfstudio.semantics.dino import load_dino
from nht_nerfstudio.semantics.encoder import Encoder
from nht_nerfstudio.semantics.lseg import load_lseg
from nht_nerfstudio.semantics.model_folders import model_type
from nht_nerfstudio.semantics.siglip_encoder import DenseSiglip

Family = Literal["siglip", "dino", "lseg", "clip"]

_MIN_SIZE = 32
_MAX_SIZE = 2048
# LSeg was trained on crops of 480 pixels a side. SigLIP's windows cover a photo of 16:9 with six.
_SIZES: dict[Family, int] = {"siglip": 592, "dino": 560, "lseg": 480, "clip": 480}
# The default decoder has this many units, so its head could not learn more.
USUAL_COMPONENTS = 64


class Choice(NamedTuple):
    """An encoder, and how it is to be used."""

    name: str
    family: Family
    size: int
    components: int

    @classmethod
    def of(cls, name: str, size: int | None, components: int | None) -> "Choice":
        """Checks the options, and fills in the encoder's defaults."""
        family = _family_of(name)
        if size is None:
            size = _SIZES[family]
        if components is None:
            components = USUAL_COMPONENTS if family in ("siglip", "dino") else 0
        if not _MIN_SIZE <= size <= _MAX_SIZE:
            raise InputError(f"--size cannot be {size}. Give a length from {_MIN_SIZE} to {_MAX_SIZE} pixels.")
        if components < 0:
            raise InputError(f"--components cannot be {components}. Give a count, or 0 to keep the features whole.")
        return cls(name, family, size, components)

    def load(self, weights: Path | None) -> Encoder:
        if self.family == "lseg":
            return load_lseg(weights)
        if self.family == "clip":
            from nht_nerfstudio.semantics.clip import load_clip  # open_clip takes seconds to import.

            return load_clip(self.name, weights)
        if weights is not None:
            model = "DINOv2" if self.family == "dino" else "SigLIP"
            raise InputError(f"--weights is not for {model}. Give the model's folder as --encoder.")
        if self.family == "dino":
            return load_dino(self.name)
        text_model = siglip.IN_A_FOLDER if _is_folder(self.name) else self.name
        return DenseSiglip(siglip.load_vision_tower(siglip.siglip_folder(self.name)), text_model)


def _family_of(name: str) -> Family:
    """A name on the hub has the form of an open_clip model's, so it has to say what it is."""
    if name == "lseg":
        return "lseg"
    if _is_folder(name):
        return "siglip" if model_type(Path(name).expanduser()) == siglip.MODEL_TYPE else "dino"
    if "/" not in name:
        raise InputError(
            f"--encoder cannot be {name!r}. Give {siglip.SIGLIP}, a DINOv2 model such as facebook/dinov2-small, the "
            "folder of either, lseg, or an open_clip model as ARCHITECTURE/TAG."
        )
    if siglip.is_on_hub(name):
        return "siglip"
    return "dino" if "dino" in name.lower() else "clip"


def _is_folder(name: str) -> bool:
    return name != "" and os.path.isdir(os.path.expanduser(name))  # noqa: PTH111, PTH112
