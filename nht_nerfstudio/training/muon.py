"""Muon (https://kellerjordan.github.io/posts/muon/), for the decoder's hidden layers.

Colour has three dimensions, so a layer's gradient is all but of low rank, and Adam spends its steps on those few
directions. Muon makes the step orthogonal, so the faint directions, which carry the detail, learn as fast.
csrc/cpu/muon.h has the same step for the CPU.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM = 0.9
# The entries of an orthogonal step are several times smaller than those of Adam's, so Muon's rate is this much higher.
RATE_GAIN = 5.0
# Each round of Newton-Schulz takes a singular value s to a s + b s³ + c s⁵. These bring most of them near 1.
_COEFFICIENTS = 3.4445, -4.7750, 2.0315
_ROUNDS = 5


def muon_step(
    matrices: Sequence[Tensor], gradients: Sequence[Tensor], momenta: Sequence[Tensor], rate: float, skip: Tensor
) -> None:
    """Changes the matrices, of equal height, and their momenta in place. If `skip` is 1, nothing changes."""
    goes_on = skip == 0
    # Columns of zeros change nothing, and let all layers share one batch of products.
    columns = max(matrix.shape[1] for matrix in matrices)
    steps = skip.new_zeros(len(matrices), len(matrices[0]), columns)
    for step, gradient, momentum in zip(steps, gradients, momenta, strict=True):
        gradient = gradient.where(goes_on, momentum)
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        step[:, : gradient.shape[1]] = gradient.lerp(momentum, _MOMENTUM)  # This is Nesterov's momentum.
    for matrix, step in zip(matrices, orthogonalised(steps * goes_on), strict=True):
        matrix.sub_(step[:, : matrix.shape[1]], alpha=RATE_GAIN * rate)


def orthogonalised(matrices: Tensor) -> Tensor:
    """Returns matrices [B, rows, columns] with the same singular vectors, and with singular values near 1."""
    a, b, c = _COEFFICIENTS
    matrices = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-20)
    for _ in range(_ROUNDS):
        gram = torch.bmm(matrices, matrices.mT)
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), matrices, beta=a)
    return matrices
