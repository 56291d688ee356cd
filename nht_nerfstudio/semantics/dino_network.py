"""The network of DINOv2 (https://arxiv.org/abs/2304.07193), with or without registers (arxiv.org/abs/2309.16588).

The modules' names are the keys of the published files. transformers has this network too, and the tests hold ours to
it. It is no dependency, because it does not run on the torch of nerfstudio's image, and says so in every command.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nht_nerfstudio.semantics.encoder import Encoder, embedded_tokens
from nht_nerfstudio.semantics.transformer import Mlp, by_head

# DINOv2 was trained on photos that were normalised by ImageNet's statistics.
_MEAN = 0.485, 0.456, 0.406
_STD = 0.229, 0.224, 0.225
_NORM_EPSILON = 1e-6
_PROJECTIONS = "query", "key", "value"


@dataclass(frozen=True)
class Sizes:
    width: int
    depth: int
    heads: int
    patch: int
    positions: int
    """The position embeddings are for the class token and a square grid of patches."""
    registers: int
    mlp_width: int
    is_gated: bool
    """The largest model has SwiGLU, where the others have GELU."""


class Attention(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.heads = sizes.heads
        self.attention = nn.ModuleDict({name: nn.Linear(sizes.width, sizes.width) for name in _PROJECTIONS})
        self.output = nn.ModuleDict({"dense": nn.Linear(sizes.width, sizes.width)})

    def forward(self, tokens: Tensor) -> Tensor:
        queries, keys, values = (by_head(self.attention[name](tokens), self.heads) for name in _PROJECTIONS)
        attended = nn.functional.scaled_dot_product_attention(queries, keys, values)
        return self.output["dense"](attended.transpose(1, 2).flatten(2))


class GatedMlp(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.weights_in = nn.Linear(sizes.width, 2 * sizes.mlp_width)
        self.weights_out = nn.Linear(sizes.mlp_width, sizes.width)

    def forward(self, tokens: Tensor) -> Tensor:
        gates, values = self.weights_in(tokens).chunk(2, dim=2)
        return self.weights_out(nn.functional.silu(gates) * values)


class Block(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.attention = Attention(sizes)
        self.layer_scale1 = nn.ParameterDict({"lambda1": torch.ones(sizes.width)})
        self.norm2 = nn.LayerNorm(sizes.width, _NORM_EPSILON)
        self.mlp = GatedMlp(sizes) if sizes.is_gated else Mlp(sizes.width, sizes.mlp_width)
        self.layer_scale2 = nn.ParameterDict({"lambda1": torch.ones(sizes.width)})

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.layer_scale1["lambda1"] * self.attention(self.norm1(tokens))
        return tokens + self.layer_scale2["lambda1"] * self.mlp(self.norm2(tokens))


class Embeddings(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.patch_embeddings = nn.ModuleDict({"projection": nn.Conv2d(3, sizes.width, sizes.patch, sizes.patch)})
        self.cls_token = nn.Parameter(torch.zeros(1, 1, sizes.width))
        self.position_embeddings = nn.Parameter(torch.zeros(1, sizes.positions, sizes.width))
        self.register_tokens = nn.Parameter(torch.zeros(1, sizes.registers, sizes.width)) if sizes.registers else None

    def forward(self, image: Tensor) -> Tensor:
        """Returns the class token, then any registers, and then the patches."""
        patches = self.patch_embeddings["projection"](image)
        # The published models with registers anti-alias the position embeddings, and the others do not.
        antialias = self.register_tokens is not None
        tokens = embedded_tokens(patches, self.cls_token, self.position_embeddings[0], "bicubic", antialias)
        if self.register_tokens is None:
            return tokens
        return torch.cat([tokens[:, :1], self.register_tokens, tokens[:, 1:]], dim=1)


class Dino(Encoder):
    """The features are the last layer's patch tokens."""

    text_model = ""
    upsampling = 2

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.stride = sizes.patch
        self.embeddings = Embeddings(sizes)
        self.encoder = nn.ModuleDict({"layer": nn.Sequential(*(Block(sizes) for _ in range(sizes.depth)))})
        self.layernorm = nn.LayerNorm(sizes.width, _NORM_EPSILON)

    def forward(self, image: Tensor) -> Tensor:
        mean = image.new_tensor(_MEAN).view(3, 1, 1)
        std = image.new_tensor(_STD).view(3, 1, 1)
        tokens = self.layernorm(self.encoder["layer"](self.embeddings((image - mean) / std)))
        rows, columns = (side // self.stride for side in image.shape[2:])
        return tokens[:, -rows * columns :].mT.unflatten(2, (rows, columns))
