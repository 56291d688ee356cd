"""Texts as directions in the space of the feature maps."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from nht_nerfstudio.errors import InputError
from nht_nerfstudio.semantics import siglip
from nht_nerfstudio.semantics.map_record import LSEG_TEXT_MODEL

if TYPE_CHECKING:
    from open_clip.transformer import TextTransformer  # type: ignore[import-untyped]

_PREFIX_IN_LSEG = "net.clip_pretrained."
_NOT_TEXT = "visual.", "logit_scale", "logit_bias", "input_resolution", "context_length", "vocab_size"
_TEXTS_AT_ONCE = 64
# These fit anything. They are the canonical phrases of LERF (https://arxiv.org/abs/2303.09553).
_NEUTRAL_TEXTS = "object", "things", "stuff", "texture"
_SIGLIP_MARGIN = 0.05


class Contrast(NamedTuple):
    """What a text must beat, to name something in a scene.

    At its best place, its cosine leads that of the best neutral text, and its own elsewhere. The two leads must add up
    to the `margin`.
    """

    neutral: Tensor
    """[T, K] of unit length."""
    margin: float


def embed_texts(text_model: str, texts: Sequence[str], weights: Path | None = None) -> Tensor:
    """Returns float32 embeddings [len(texts), C] of unit length, on the CPU.

    The texts are taken bare, with no prompt around them.
    `text_model` is an open_clip ARCHITECTURE/TAG, or a SigLIP model. `weights` stand in for the hub's.
    """
    if not text_model:
        raise InputError(
            "These features have no text encoder, so they cannot be queried by text. "
            "Select by a point, or give the scene to `nht features`, or name the text model in the maps' features.json."
        )
    if isinstance(texts, str):
        raise TypeError("texts must be a sequence of strings, not one string")
    tokenise, tower = (_siglip_encoder if _is_siglip(text_model) else _text_encoder)(text_model, weights)
    with torch.no_grad():
        embeddings = torch.cat([tower(tokens) for tokens in tokenise(list(texts) or [""]).split(_TEXTS_AT_ONCE)])
    embeddings = embeddings[: len(texts)]
    return nn.functional.normalize(embeddings, dim=1)


def contrast_for(text_model: str, weights: Path | None = None) -> Contrast:
    """Returns what a text must beat to be in a scene. Only SigLIP's margin has been measured."""
    return Contrast(_neutral_embeddings(text_model, weights), _SIGLIP_MARGIN if _is_siglip(text_model) else 0.0)


@lru_cache(maxsize=2)
def _neutral_embeddings(text_model: str, weights: Path | None) -> Tensor:
    return embed_texts(text_model, _NEUTRAL_TEXTS, weights)


def _is_siglip(text_model: str) -> bool:
    return text_model == siglip.IN_A_FOLDER or siglip.is_on_hub(text_model)


@lru_cache(maxsize=1)
def _siglip_encoder(name: str, path: Path | None) -> tuple[Callable[[list[str]], Tensor], nn.Module]:
    return siglip.load_text_tower(siglip.folder_of_text_model(name, path))


@lru_cache(maxsize=2)
def _text_encoder(name: str, path: Path | None) -> tuple[Callable[[list[str]], Tensor], "TextTransformer"]:
    # open_clip takes seconds to import, which a scene that is never queried by text should not pay.
    from open_clip.tokenizer import SimpleTokenizer  # type: ignore[import-untyped]
    from open_clip.transformer import QuickGELU, TextTransformer

    from nht_nerfstudio.semantics.clip_models import clip_model

    model = clip_model(name)
    weights = model.weights(path)
    # Other models' text towers have the same shapes, so a strict load alone would not notice.
    if weights.has(_PREFIX_IN_LSEG) and model.pretrained != clip_model(LSEG_TEXT_MODEL).pretrained:
        weights.refuse(f"it is an LSeg checkpoint, whose text encoder is {LSEG_TEXT_MODEL}")
    activation = QuickGELU if model.quick_gelu else nn.GELU
    with torch.device("meta"):
        tower = TextTransformer(**model.config["text_cfg"], output_dim=model.config["embed_dim"], act_layer=activation)
    weights.within(_PREFIX_IN_LSEG).within("text.").without(*_NOT_TEXT).fill(tower)
    tower.attn_mask = tower.build_causal_mask()  # The mask is not among the weights.
    return SimpleTokenizer(context_length=tower.context_length), tower
