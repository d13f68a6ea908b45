"""The paper's fixed point for the covariance that maximises Q with some variances held at 1."""

import torch
from torch import Tensor

from torchprobit.model.q_function import deviance

MAX_ROUNDS = 500
MAX_HALVINGS = 40
TOLERANCE = 1e-9


def constrained_covariance(scatter: Tensor, start: Tensor, unit: Tensor) -> Tensor:
    """Iterate Omega <- S + Omega A Omega, with the diagonal A that keeps the variances marked in `unit` `[p]` at 1.

    The paper's iteration can diverge when the diagonal of S is far from 1. But each of its steps is a Fisher scoring
    step within the constraint, and so points uphill: halving it until Q rises keeps Omega positive definite and makes
    the iteration safe from any feasible `start` `[p, p]`.
    """
    omega, loss = start, deviance(start, scatter)
    shortfall = 1 - scatter.diagonal()[unit]
    for _ in range(MAX_ROUNDS):
        columns = omega[:, unit]
        multipliers = torch.linalg.solve(columns[unit].square(), shortfall)
        step = scatter + (columns * multipliers) @ columns.T - omega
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
