"""The step of a damped least-squares fit."""

import torch
from torch import Tensor


def damped_solve(matrix: Tensor, vector: Tensor, damping: Tensor | float, pull: Tensor | float = 0.0) -> Tensor:
    """Solves normal equations with Marquardt's damping, which draws the solution towards `pull`.

    The damping is relative to the diagonal, so it does not depend on the unknowns' units.
    """
    ridge = damping * matrix.diagonal() + 1e-20
    return torch.linalg.solve_ex(matrix + ridge.diag(), vector + ridge * pull).result
