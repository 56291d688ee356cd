"""The parts of a transformer that DINOv2 and SigLIP share. The modules' names are the keys of both models' files."""

from torch import Tensor, nn
from torch.nn import functional


def by_head(tokens: Tensor, heads: int) -> Tensor:
    """Splits tokens [B, T, D] into [B, heads, T, D / heads]."""
    return tokens.unflatten(2, (heads, -1)).transpose(1, 2)


class Mlp(nn.Module):
    """`approximate` chooses the form of GELU, as it does in torch."""

    def __init__(self, width: int, hidden_width: int, approximate: str = "none") -> None:
        super().__init__()
        self.fc1 = nn.Linear(width, hidden_width)
        self.fc2 = nn.Linear(hidden_width, width)
        self._approximate = approximate

    def forward(self, tokens: Tensor) -> Tensor:
        return self.fc2(functional.gelu(self.fc1(tokens), approximate=self._approximate))
