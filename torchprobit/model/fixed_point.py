"""The sigma that maximises Q with some entries, usually the variances, held: the paper's equation 23,

    Omega <- S + Omega A Omega,

where all are `[p, p]`, and A is zero except at the held entries, which it keeps as they are.
"""

import torch
from torch import Tensor

from torchprobit.model.q_function import deviance

#: A guard on the iteration, which converges linearly.
MAX_ROUNDS = 500
#: After 40 halvings a step is 1e-12 of its length, so none gains.
MAX_HALVINGS = 40
#: The iteration ends when no entry moves by more than this, which is far below any Monte Carlo error.
TOLERANCE = 1e-9


def constrained_covariance(scatter: Tensor, start: Tensor, held: Tensor) -> Tensor:
    """Maximise Q over sigma, with the entries marked in `held` `[p, p]` kept at their starting values.

    The paper's iteration can diverge when the diagonal of S is far from 1. But each of its steps is a Fisher scoring
    step within the constraint, and so points uphill: halving it until Q rises keeps Omega positive definite and makes
    the iteration safe from any feasible `start` `[p, p]`.
    """
    omega, loss = start, deviance(start, scatter)
    a, b = held.triu().nonzero().T
    for _ in range(MAX_ROUNDS):
        coupling = omega[a][:, a] * omega[b][:, b] + omega[a][:, b] * omega[b][:, a]
        multipliers = torch.linalg.solve(coupling, (start - scatter)[a, b])
        step = scatter + 2 * (omega[:, a] * multipliers) @ omega[b] - omega
        step = (step + step.T) / 2
        if step.abs().max() < TOLERANCE:
            break
        for _ in range(MAX_HALVINGS):
            if (new_loss := deviance(omega + step, scatter)) < loss:
                break
            step = step / 2
        else:
            break  # No step gains within rounding: this is the maximum.
        omega, loss, gain = omega + step, new_loss, loss - new_loss
        if gain < 1e-14:
            break
    return omega
