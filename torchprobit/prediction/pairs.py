"""The polychoric correlation of each pair of outcomes, with the means and thresholds held at a fit's values."""

import torch
from torch import Tensor

from torchprobit.inference.exact import exact_log_prob
from torchprobit.model import Target
from torchprobit.model.conditioning import log_probs_given_points
from torchprobit.model.merging import identical_rows
from torchprobit.numerics.derivatives import gradient_of
from torchprobit.numerics.modes import default_modes

#: The search is on Fisher's z scale, on which this limit is a correlation of 0.999.
FURTHEST = 3.8
#: The first step, which only serves to measure the curvature.
FIRST_STEP = 0.05
#: The longest step.
LONGEST_STEP = 0.5
#: The search ends when every step is shorter than this.
LAST_STEP = 1e-6
#: A guard: the most steps of the search.
MAX_STEPS = 50


@default_modes()
def pair_correlations(target: Target, weights: Tensor, start: Tensor) -> Tensor:
    """The correlations `[p, p]` that maximise each pair's likelihood; NaN for a pair that no row with weight
    observes.
    """
    edges = torch.stack([target.lower - target.mean, target.upper - target.mean], dim=2) / target.deviations[..., None]
    found = torch.ones_like(start).diag().diag()
    is_seen = edges.isfinite().any(2) & (weights > 0)[:, None]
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
    """Maximise all the pairs' likelihoods at once by the secant method. Each of the boxes `[n, 2, 2]` belongs to one of
    the `pairs`.
    """
    identity = start.new_ones(2).diag()
    lower, upper = boxes.unbind(2)

    def loglik(z: Tensor) -> Tensor:
        target = Target(torch.zeros_like(lower), identity + (1 - identity) * z.tanh()[pairs, None, None], lower, upper)
        return weights @ log_probs_given_points([target], lambda left: exact_log_prob(left[0])[None])[0]

    z = start.atanh().clamp(-FURTHEST, FURTHEST)
    slope = gradient_of(loglik, z)
    step = FIRST_STEP * slope.sign()
    for _ in range(MAX_STEPS):
        if (step := (z + step).clamp(-FURTHEST, FURTHEST) - z).abs().max() < LAST_STEP:
            break
        z = z + step
        last, slope = slope, gradient_of(loglik, z)
        curvature = (last - slope) / step
        step = (slope / curvature).where(curvature > 0, LONGEST_STEP * slope.sign()).where(step.abs() >= LAST_STEP, 0.0)
        step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
    return z.tanh()
