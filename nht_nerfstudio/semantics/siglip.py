"""Finds and opens a SigLIP model, in the layout of transformers."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics.model_folders import CONFIG_FILE, WEIGHTS_FILE, attention_heads, from_hub, model_folder
from nht_nerfstudio.semantics.siglip_network import Sizes, TextTower, VisionTower
from nht_nerfstudio.semantics.weights import Weights, read_weights

SIGLIP = "google/siglip-base-patch16-224"
MODEL_TYPE = "siglip"
IN_A_FOLDER = "siglip"
"""The text model of features whose encoder came from a folder. A path would be of no use in a shared file."""
_HUB_NAME = re.compile(r"\w[\w.-]*/[\w.-]*siglip[\w.-]*", re.IGNORECASE | re.ASCII)
_TOKENISER_FILE = "tokenizer.json"
_FILES = CONFIG_FILE, WEIGHTS_FILE, _TOKENISER_FILE
_REMEDY = f"Give {SIGLIP}, or a folder with the {', '.join(_FILES)} of such a model."
# SigLIP pads a text with the token that ends it.
_END = "</s>"


def siglip_folder(name: str) -> Path:
    """`name` is a folder, or else a repository on the Hugging Face hub."""
    return model_folder(name, _FILES, _REMEDY)


def is_on_hub(name: str) -> bool:
    return _HUB_NAME.fullmatch(name) is not None


def folder_of_text_model(text_model: str, weights: Path | None) -> Path:
    """A text model's name travels in shared files, so it is never taken for a path. `weights` is the user's folder."""
    if weights is not None:
        weights = weights.expanduser()
        if not weights.exists():
            raise InputError(f"{weights} does not exist. {_REMEDY}")
        return siglip_folder(str(weights if weights.is_dir() else weights.parent))
    if text_model == IN_A_FOLDER:
        raise InputError("These features were made with a SigLIP model from a folder. Give that folder as --weights.")
    return from_hub(text_model, _FILES)


def load_vision_tower(folder: Path) -> VisionTower:
    weights, sizes = _tower_in(folder, "vision")
    if math.isqrt(sizes.positions) ** 2 != sizes.positions:
        weights.refuse("its position embeddings are not those of a square grid")
    with torch.device("meta"):
        tower = VisionTower(sizes, patch=weights.size("embeddings.patch_embedding.weight", 2))
    return weights.fill(tower)


def load_text_tower(folder: Path) -> tuple[Callable[[Sequence[str]], Tensor], TextTower]:
    """Returns the tokeniser too."""
    from tokenizers import Tokenizer

    weights, sizes = _tower_in(folder, "text")
    vocabulary = weights.size("embeddings.token_embedding.weight", 0)
    with torch.device("meta"):
        tower = TextTower(sizes, vocabulary, channels=weights.size("head.weight", 0))
    try:
        tokeniser = Tokenizer.from_file(str(folder / _TOKENISER_FILE))
        tokeniser.enable_truncation(tower.length)
        tokeniser.enable_padding(pad_id=tokeniser.get_vocab()[_END], pad_token=_END, length=tower.length)
    except Exception:  # The library has no type of its own for a bad file.
        raise InputError(f"{folder / _TOKENISER_FILE} is not SigLIP's tokeniser. {_REMEDY}") from None
    if max(tokeniser.get_vocab().values()) >= vocabulary:
        weights.refuse(f"it has fewer words than {_TOKENISER_FILE}")

    def tokenise(texts: Sequence[str]) -> Tensor:
        whole_characters = (text.encode(errors="replace").decode() for text in texts)
        return torch.tensor([tokeniser.encode(text).ids for text in whole_characters])

    return tokenise, weights.fill(tower)


def _tower_in(folder: Path, side: str) -> tuple[Weights, Sizes]:
    heads = attention_heads(folder, [MODEL_TYPE], "SigLIP", _REMEDY, part=f"{side}_config")
    weights = read_weights(folder / WEIGHTS_FILE, "SigLIP", _REMEDY).within(f"{side}_model.")
    width = weights.size("embeddings.position_embedding.weight", 1)
    if heads < 1 or width % heads:
        weights.refuse(f"its width of {width} cannot have the config's {heads} heads")
    sizes = Sizes(
        width=width,
        depth=sum(key.endswith(".layer_norm1.weight") for key in weights.entries),
        heads=heads,
        mlp_width=weights.size("encoder.layers.0.mlp.fc1.weight", 0),
        positions=weights.size("embeddings.position_embedding.weight", 0),
    )
    return weights, sizes
