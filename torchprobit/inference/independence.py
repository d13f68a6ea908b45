"""The exact fit with independent normal outcomes: where EM starts, and what a test of independence compares with.

    loglik = sum over rows and outcomes of w log(Phi(upper - mean) - Phi(lower - mean)),

with edges and means `[N, p]`. It is concave in the coefficients and thresholds, so Newton's method finds its maximum.
"""

from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.numerics.linalg import solve_scaled
from torchprobit.numerics.normal import hermite_means, log_interval_mass

MAX_NEWTON_STEPS, MAX_HALVINGS = 100, 30
#: A fit to about so many rows saves most of the steps on all of them.
ROUGH_ROWS = 4096
#: In working coordinates, a larger coefficient of that fit shows that its rows are separated.
LARGEST_ROUGH = 4.0
#: This much curvature keeps a step defined where a covariate separates an outcome.
FLOOR = 1e-8


def independent_probits(observations: Observations) -> tuple[Parameters, float]:
    """The maximum and its log-likelihood when sigma is the identity, by Newton's method with step halving."""
    design, weights, response, total = (
        observations.design,
        observations.weights,
        observations.response,
        observations.total,
    )
    identity, k = torch.eye(design.n_outcomes, dtype=weights.dtype, device=weights.device), design.n_coefficients
    thresholds = response.marginal_thresholds(total(response.category_weights(weights)))
    point = Parameters(weights.new_zeros(k), identity).with_locations(torch.cat([weights.new_zeros(k), thresholds]))
    if (stride := observations.total_rows() // ROUGH_ROWS) > 3 and not response.n_thresholds:
        with suppress(ProbitError):  # A term may be absent from so few rows.
            rough = independent_probits(observations[::stride])[0]
            point = rough if rough.beta.abs().max() < LARGEST_ROUGH else point
    loglik, score, information = observations.summed(partial(_terms, point))
    for _ in range(MAX_NEWTON_STEPS):
        step = solve_scaled(information, score[:, None])[:, 0]
        if len(gaps := response.gaps(point.cuts())):
            step = step / (2 * (-response.gaps(step[k:]) / gaps).max()).clamp(min=1)
        is_last = bool(score @ step < 1e-3)  # The step leaves about the square of this.
        for halvings in range(MAX_HALVINGS):
            trial = point.with_locations(point.locations() + step / 2**halvings)
            value, *derivatives = observations.summed(partial(_terms, trial, only_value=is_last))
            if value >= loglik - 1e-12 * loglik.abs():
                point, loglik, (score, information) = trial, value, derivatives or (score, information)
                break
        if is_last:
            break
    return point, float(loglik)


def _terms(point: Parameters, rows: Observations, only_value: bool = False) -> list[Tensor]:
    """The log-likelihood, the score `[K + T]` and the information `[K + T, K + T]`."""
    design, weights, k, target = rows.design, rows.weights, len(point.beta), rows.target(point)
    edges = target.lower - target.mean, target.upper - target.mean
    loglik = weights @ (log_mass := log_interval_mass(*edges)).sum(1)
    if only_value:
        return [loglik]
    mean, second = hermite_means(*edges, 2, log_mass)
    own = design.diagonal_gram((mean.square() - second).clamp(min=FLOOR) * weights[:, None])
    by_threshold, with_thresholds = rows.response.threshold_terms(design, weights, *edges)
    with_thresholds[k:].diagonal().add_(FLOOR * weights.sum())
    information = torch.cat([torch.cat([own, with_thresholds[:k]], dim=1), with_thresholds.T])
    return [loglik, torch.cat([design.transposed(mean * weights[:, None]), by_threshold]), information]
