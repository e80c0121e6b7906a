"""Non-negative least squares for a batch of small problems."""

import torch
from torch import Tensor

_BLOCK_ROUNDS = 6
_ROUNDS = 80


def solve_masked(matrix: Tensor, vector: Tensor, free: Tensor) -> Tensor:
    """Solve (batch, n, n) positive definite systems for the ``free`` unknowns; the others are zero."""
    masked = matrix * (free[:, :, None] & free[:, None, :])
    masked.diagonal(dim1=1, dim2=2).add_(~free)
    return torch.cholesky_solve((vector * free)[..., None], torch.linalg.cholesky_ex(masked).L)[..., 0]


def solve_nonnegative(gram: Tensor, moment: Tensor, signed: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise a' gram a / 2 - moment' a with a >= 0 except where ``signed``, by principal pivoting.

    ``free`` is the guess of which unknowns are above zero. Returns the solution and the true set.
    """
    tolerance = 1e-9 * moment.abs().amax(1, keepdim=True)
    for round_number in range(_ROUNDS):
        solution = solve_masked(gram, moment, free)
        pull = moment - (gram @ solution[..., None])[..., 0]
        wrong = torch.where(free, solution < 0, pull > tolerance) & ~signed
        if not wrong.any():
            break
        if round_number >= _BLOCK_ROUNDS:
            # Swapping all at once can cycle; one at a time, in a fixed order, cannot (Murty 1974).
            wrong &= wrong.cumsum(1) == 1
        free = free ^ wrong
    return torch.where(signed, solution, solution.clamp(min=0)), free
