"""The exact fit with independent normal outcomes: where EM starts, and what a test of independence compares with.

    loglik = sum over rows and outcomes of w log(Phi(upper - mean) - Phi(lower - mean)),

with edges and means `[N, p]`. It is concave in the coefficients and thresholds, so Newton's method finds its maximum.
"""

import torch
from torch import Tensor

from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.numerics.linalg import solve_scaled
from torchprobit.numerics.normal import hermite_means, log_interval_mass

MAX_NEWTON_STEPS, MAX_HALVINGS = 100, 30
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
    loglik = _loglik(observations, point)
    for _ in range(MAX_NEWTON_STEPS):
        score, information = map(total, _derivatives(observations, point))
        step = solve_scaled(information, score[:, None])[:, 0]
        if len(gaps := response.gaps(point.cuts())):
            step = step / (2 * (-response.gaps(step[k:]) / gaps).max()).clamp(min=1)
        for halvings in range(MAX_HALVINGS):
            trial = point.with_locations(point.locations() + step / 2**halvings)
            if (trial_loglik := _loglik(observations, trial)) >= loglik - 1e-12 * abs(loglik):
                point, loglik = trial, trial_loglik
                break
        if score @ step < 1e-4:
            break
    return point, loglik


def _loglik(observations: Observations, point: Parameters) -> float:
    return float(observations.total(observations.weights @ log_interval_mass(*_centred(observations, point)).sum(1)))


def _derivatives(observations: Observations, point: Parameters) -> tuple[Tensor, Tensor]:
    """The score `[K + T]` and the information `[K + T, K + T]`."""
    design, weights, k = observations.design, observations.weights, observations.design.n_coefficients
    mean, second = hermite_means(*(edges := _centred(observations, point)), 2)
    own = design.diagonal_gram((mean.square() - second).clamp(min=FLOOR) * weights[:, None])
    by_threshold, with_thresholds = observations.response.threshold_terms(design, weights, *edges)
    with_thresholds[k:].diagonal().add_(FLOOR * weights.sum())
    information = torch.cat([torch.cat([own, with_thresholds[:k]], dim=1), with_thresholds.T])
    return torch.cat([design.transposed(mean * weights[:, None]), by_threshold]), information


def _centred(observations: Observations, point: Parameters) -> tuple[Tensor, Tensor]:
    target = observations.target(point)
    return target.lower - target.mean, target.upper - target.mean
