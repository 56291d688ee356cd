"""Finds and opens a DINOv2 model, in the layout of transformers. It tells objects apart, but knows no text."""

import json
import math
from pathlib import Path

import huggingface_hub
import torch

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics.dino_network import Dino, Sizes
from nht_nerfstudio.semantics.weights import Weights, read_weights

_FILES = ["config.json", "model.safetensors"]
_MODEL_TYPES = "dinov2", "dinov2_with_registers"
_REMEDY = f"Give facebook/dinov2-small, or a folder with the {' and '.join(_FILES)} of such a model."


def load_dino(name: str) -> Dino:
    """`name` is a folder, or else a repository on the Hugging Face hub. No code that comes with it is run."""
    folder = Path(name).expanduser()
    if not folder.is_dir():
        folder = _from_hub(name)
    if not _is_complete(folder):
        raise InputError(f"--encoder {name} lacks one of a model's files. {_REMEDY}")
    config_file, weights_file = (folder / file for file in _FILES)
    heads = _attention_heads(config_file)
    # A model with a classifier has the network under its type's name. The mask token serves only in training.
    weights = read_weights(weights_file, "DINOv2", _REMEDY)
    weights = weights.within("dinov2.").within("dinov2_with_registers.").without("embeddings.mask_token")
    sizes = _sizes(weights, heads)
    with torch.device("meta"):
        network = Dino(sizes)
    return weights.fill(network)


def _attention_heads(config_file: Path) -> int:
    """This is the one size that the weights' shapes do not tell."""
    with reading(config_file):
        text = config_file.read_bytes()
    try:
        config = json.loads(text)
        if config["model_type"] not in _MODEL_TYPES:
            raise ValueError(f"its type is {config['model_type']!s:.40}")
        return int(config["num_attention_heads"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{config_file} is not the config of a DINOv2 model: {cause}. {_REMEDY}") from None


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


def _from_hub(repository: str) -> Path:
    """Returns the model's folder in the hub's cache. The network is used only if the files are not there yet."""
    cached = huggingface_hub.try_to_load_from_cache
    try:
        config = cached(repository, _FILES[0])
        if isinstance(config, str) and _is_complete(Path(config).parent):
            return Path(config).parent
        return Path(huggingface_hub.snapshot_download(repository, allow_patterns=_FILES))
    except Exception as error:  # The types are those of whichever HTTP client this huggingface_hub uses.
        raise InputError(
            f"--encoder {repository} is not a folder, and could not be downloaded ({type(error).__name__}). Check the "
            f"name, or fetch its {' and '.join(_FILES)} from https://huggingface.co into a folder, and give that."
        ) from None


def _is_complete(folder: Path) -> bool:
    return all((folder / file).is_file() for file in _FILES)
