"""Finds and opens a DINOv2 model, in the layout of transformers. It tells objects apart, but knows no text."""

import math

import torch

from nht_nerfstudio.semantics.dino_network import Dino, Sizes
from nht_nerfstudio.semantics.model_folders import CONFIG_FILE, WEIGHTS_FILE, attention_heads, model_folder
from nht_nerfstudio.semantics.weights import Weights, read_weights

_FILES = CONFIG_FILE, WEIGHTS_FILE
_MODEL_TYPES = "dinov2", "dinov2_with_registers"
_REMEDY = f"Give facebook/dinov2-small, or a folder with the {' and '.join(_FILES)} of such a model."


def load_dino(name: str) -> Dino:
    """`name` is a folder, or else a repository on the Hugging Face hub."""
    folder = model_folder(name, _FILES, _REMEDY)
    heads = attention_heads(folder, _MODEL_TYPES, "DINOv2", _REMEDY)
    # A model with a classifier has the network under its type's name. The mask token serves only in training.
    weights = read_weights(folder / WEIGHTS_FILE, "DINOv2", _REMEDY)
    weights = weights.within("dinov2.").within("dinov2_with_registers.").without("embeddings.mask_token")
    sizes = _sizes(weights, heads)
    with torch.device("meta"):
        network = Dino(sizes)
    return weights.fill(network)


def _sizes(weights: Weights, heads: int) -> Sizes:
    positions = weights.size("embeddings.position_embeddings", 1)
    width = weights.size("embeddings.position_embeddings", 2)
    if heads < 1 or width % heads:
        weights.refuse(f"its width of {width} cannot have the config's {heads} heads")
    if positions < 2 or math.isqrt(positions - 1) ** 2 != positions - 1:
        weights.refuse("its position embeddings are not those of a square grid")
    is_gated = weights.has("encoder.layer.0.mlp.weights_out")
    registers = "embeddings.register_tokens"
    return Sizes(
        width=width,
        depth=sum(key.endswith(".norm1.weight") for key in weights.entries),
        heads=heads,
        patch=weights.size("embeddings.patch_embeddings.projection.weight", 2),
        positions=positions,
        registers=weights.size(registers, 1) if weights.has(registers) else 0,
        mlp_width=weights.size(f"encoder.layer.0.mlp.{'weights_out' if is_gated else 'fc2'}.weight", 1),
        is_gated=is_gated,
    )
