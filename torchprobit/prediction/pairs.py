"""The latent correlation that each pair of outcomes shows on its own, at a fit's means and thresholds."""

import torch
from torch import Tensor

from torchprobit.inference.exact import exact_log_prob
from torchprobit.model import Target
from torchprobit.model.conditioning import log_probs_given_points
from torchprobit.model.merging import identical_rows
from torchprobit.numerics.derivatives import gradient_of
from torchprobit.numerics.modes import default_modes

#: The search is on Fisher's z scale: the most that a correlation may be, the first step, the longest, and the last.
FURTHEST, FIRST_STEP, LONGEST_STEP, LAST_STEP = 3.8, 0.05, 0.5, 1e-6
MAX_STEPS = 50


@default_modes()
def pair_correlations(target: Target, weights: Tensor, start: Tensor) -> Tensor:
    """`[p, p]`, each of which maximises its pair's likelihood; NaN for a pair that no row `[N]` with weight has."""
    edges = torch.stack([target.lower - target.mean, target.upper - target.mean], dim=2) / target.deviations[..., None]
    found, is_seen = torch.ones_like(start).diag().diag(), edges.isfinite().any(2) & (weights > 0)[:, None]
    for i in range(1, len(start)):
        rows, others = (is_seen[:, :i] & is_seen[:, i, None]).nonzero().T
        found[i, :i] = torch.nan
        if len(rows):
            boxes = torch.stack([edges[rows, i], edges[rows, others]], dim=1)
            kinds = identical_rows([boxes, others[:, None]])
            firsts = kinds.new_zeros(int(kinds.max()) + 1).index_put_(
                (kinds,), torch.arange(len(kinds), device=kinds.device)
            )
            best = _maxima(boxes[firsts], others[firsts], kinds.bincount(weights[rows]), start[i, :i])
            found[i, others.unique()] = best[others.unique()]
    return found + found.tril(-1).T


def _maxima(boxes: Tensor, pairs: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """By the secant method, for boxes `[n, 2, 2]` that each belong to one of the pairs."""
    identity, (lower, upper) = start.new_ones(2).diag(), boxes.unbind(2)

    def loglik(z: Tensor) -> Tensor:
        target = Target(torch.zeros_like(lower), identity + (1 - identity) * z.tanh()[pairs, None, None], lower, upper)
        return weights @ log_probs_given_points([target], lambda left: exact_log_prob(left[0])[None])[0]

    z = start.atanh().clamp(-FURTHEST, FURTHEST)
    slope = gradient_of(loglik, z)
    step = FIRST_STEP * slope.sign()
    for _ in range(MAX_STEPS):
        if (step := (z + step).clamp(-FURTHEST, FURTHEST) - z).abs().max() < LAST_STEP:
            break
        last, slope = slope, gradient_of(loglik, z := z + step)
        curvature = (last - slope) / step
        step = (slope / curvature).where(curvature > 0, LONGEST_STEP * slope.sign()).where(step.abs() >= LAST_STEP, 0.0)
        step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
    return z.tanh()
