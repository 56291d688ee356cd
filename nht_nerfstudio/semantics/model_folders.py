"""Finding a model in the layout of transformers: in a folder, or on the Hugging Face hub. None of its code is run."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import huggingface_hub

from nht_nerfstudio.data.files import reading
from nht_nerfstudio.errors import InputError

CONFIG_FILE = "config.json"
WEIGHTS_FILE = "model.safetensors"


def model_folder(name: str, files: Sequence[str], remedy: str) -> Path:
    """`name` is a folder, or else a repository on the hub."""
    folder = Path(name).expanduser()
    if not folder.is_dir():
        folder = from_hub(name, files)
    if not _has_all(folder, files):
        raise InputError(f"{name} lacks one of a model's files. {remedy}")
    return folder


def from_hub(repository: str, files: Sequence[str]) -> Path:
    """Returns the model's folder in the hub's cache. The network is used only if the files are not there yet."""
    try:
        cached = huggingface_hub.try_to_load_from_cache(repository, files[0])
        if isinstance(cached, str) and _has_all(Path(cached).parent, files):
            return Path(cached).parent
        return Path(huggingface_hub.snapshot_download(repository, allow_patterns=list(files)))
    except Exception as error:  # The types are those of whichever HTTP client this huggingface_hub uses.
        raise InputError(
            f"{repository} is not a folder, and could not be downloaded ({type(error).__name__}). Check the "
            f"name, or fetch its {' and '.join(files)} from https://huggingface.co into a folder, and give that."
        ) from None


def model_type(folder: Path) -> str:
    """Returns what a folder's config says that it holds, or "" if it does not tell."""
    try:
        return str(json.loads((folder / CONFIG_FILE).read_bytes())["model_type"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return ""


def attention_heads(folder: Path, types: Sequence[str], meant_for: str, remedy: str, part: str = "") -> int:
    """Reads the one size that the weights' shapes do not tell. `part` names a section of the config.

    transformers leaves a section's value out if it is the default, which is 12.
    """
    config_file = folder / CONFIG_FILE
    with reading(config_file):
        text = config_file.read_bytes()
    try:
        config: Any = json.loads(text)
        if config["model_type"] not in types:
            raise ValueError(f"its type is {config['model_type']!s:.40}")
        return int(({"num_attention_heads": 12} | config[part] if part else config)["num_attention_heads"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{config_file} is not the config of a {meant_for} model: {cause}. {remedy}") from None


def _has_all(folder: Path, files: Sequence[str]) -> bool:
    return all((folder / file).is_file() for file in files)
