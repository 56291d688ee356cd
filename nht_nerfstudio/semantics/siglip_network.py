"""The two networks of SigLIP (https://arxiv.org/abs/2303.15343), which embed pictures and texts in one space.

The modules' names are the keys of the published files. The tests hold both to those of transformers, which is no
dependency for the reason that dino_network.py gives.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from nht_nerfstudio.semantics.transformer import Mlp, by_head

_NORM_EPSILON = 1e-6


@dataclass(frozen=True)
class Sizes:
    width: int
    depth: int
    heads: int
    mlp_width: int
    positions: int
    """The number of tokens that the network was trained on."""


class Attention(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.heads = sizes.heads
        self.q_proj, self.k_proj, self.v_proj, self.out_proj = (nn.Linear(sizes.width, sizes.width) for _ in range(4))

    def forward(self, tokens: Tensor) -> Tensor:
        queries, keys, values = (by_head(part(tokens), self.heads) for part in (self.q_proj, self.k_proj, self.v_proj))
        return self.out_proj(functional.scaled_dot_product_attention(queries, keys, values).transpose(1, 2).flatten(2))


class Block(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.layer_norm1 = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.self_attn = Attention(sizes)
        self.layer_norm2 = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.mlp = Mlp(sizes.width, sizes.mlp_width, approximate="tanh")

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.self_attn(self.layer_norm1(tokens))
        return tokens + self.mlp(self.layer_norm2(tokens))


def _blocks(sizes: Sizes) -> nn.ModuleDict:
    return nn.ModuleDict({"layers": nn.Sequential(*(Block(sizes) for _ in range(sizes.depth)))})


class PoolingHead(nn.Module):
    """A learnt query attends to the patches, and what it gathers becomes the embedding."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.probe = nn.Parameter(torch.zeros(1, 1, sizes.width))
        self.attention = nn.MultiheadAttention(sizes.width, sizes.heads)
        self.layernorm = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.mlp = Mlp(sizes.width, sizes.mlp_width, approximate="tanh")

    def forward(self, tokens: Tensor, biases: Tensor) -> Tensor:
        """Embeds R regions of each picture's tokens [B, T, D]. `biases` [B, R, T] are the logarithms of their masks."""
        heads = self.attention.num_heads
        inputs = self.probe, tokens, tokens
        weights = zip(self.attention.in_proj_weight.chunk(3), self.attention.in_proj_bias.chunk(3), strict=True)
        query, keys, values = (
            by_head(functional.linear(x, *pair), heads) for x, pair in zip(inputs, weights, strict=True)
        )
        logits = query @ keys.mT / keys.shape[3] ** 0.5
        gathered = (logits + biases[:, None]).softmax(3) @ values
        pooled = self.attention.out_proj(gathered.transpose(1, 2).flatten(2))
        return pooled + self.mlp(self.layernorm(pooled))


class VisionTower(nn.Module):
    def __init__(self, sizes: Sizes, patch: int) -> None:
        super().__init__()
        self.patch = patch
        self.side = round(sizes.positions**0.5)
        """The network was trained on square pictures of this many patches a side."""
        self.embeddings = nn.ModuleDict(
            {
                "patch_embedding": nn.Conv2d(3, sizes.width, patch, patch),
                "position_embedding": nn.Embedding(sizes.positions, sizes.width),
            }
        )
        self.encoder = _blocks(sizes)
        self.post_layernorm = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.head = PoolingHead(sizes)

    def forward(self, images: Tensor) -> Tensor:
        """Returns the patch tokens [B, side², D] of square pictures [B, 3, H, H] in [0, 1]."""
        patches = self.embeddings["patch_embedding"](2 * images - 1).flatten(2).mT
        return self.post_layernorm(self.encoder["layers"](patches + self.embeddings["position_embedding"].weight))


class TextTower(nn.Module):
    def __init__(self, sizes: Sizes, vocabulary: int, channels: int) -> None:
        super().__init__()
        self.length = sizes.positions
        self.embeddings = nn.ModuleDict(
            {
                "token_embedding": nn.Embedding(vocabulary, sizes.width),
                "position_embedding": nn.Embedding(sizes.positions, sizes.width),
            }
        )
        self.encoder = _blocks(sizes)
        self.final_layer_norm = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.head = nn.Linear(sizes.width, channels)

    def forward(self, ids: Tensor) -> Tensor:
        """Embeds texts [B, length] that are padded to the full length, as in training. The last token is pooled."""
        tokens = self.embeddings["token_embedding"](ids) + self.embeddings["position_embedding"].weight
        return self.head(self.final_layer_norm(self.encoder["layers"](tokens)[:, -1]))
