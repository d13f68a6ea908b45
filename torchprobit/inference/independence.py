"""The exact fit with independent normal outcomes: where EM starts, and what a test of independence compares with."""

import torch
from torch import Tensor

from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.numerics.linalg import solve_scaled
from torchprobit.numerics.normal import LOG_SQRT_TAU, hermite_means, log_interval_mass

MAX_NEWTON_STEPS, MAX_HALVINGS = 100, 30
#: This much curvature keeps a step defined where a covariate separates an outcome.
FLOOR = 1e-8


def independent_probits(observations: Observations) -> tuple[Parameters, float]:
    """The maximum and its log-likelihood when sigma is the identity, by Newton's method with step halving."""
    design, weights, thresholds = observations.design, observations.weights, observations.thresholds
    identity, k = torch.eye(design.n_outcomes, dtype=weights.dtype, device=weights.device), design.n_coefficients
    point = Parameters(weights.new_zeros(k), identity, _marginal_thresholds(observations))
    loglik = _loglik(observations, point)
    for _ in range(MAX_NEWTON_STEPS):
        if thresholds is None:
            score, information = _by_coefficients(observations, point)
        else:
            blocks = [_with_thresholds(observations[rows], point) for rows in thresholds.blocks()]
            score, information = (torch.stack(parts).sum(0) for parts in zip(*blocks, strict=True))
        score = observations.total(score)
        step = solve_scaled(observations.total(information), score[:, None])[:, 0]
        if thresholds is not None and point.thresholds is not None and len(gaps := thresholds.gaps(point.thresholds)):
            step = step / (2 * (-thresholds.gaps(step[k:]) / gaps).max()).clamp(min=1)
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


def _by_coefficients(observations: Observations, point: Parameters) -> tuple[Tensor, Tensor]:
    """The score `[K]` and information `[K, K]`."""
    design, weights = observations.design, observations.weights[:, None]
    mean, second = hermite_means(*_centred(observations, point), 2)
    return design.transposed(mean * weights), design.diagonal_gram((mean.square() - second).clamp(min=FLOOR) * weights)


def _with_thresholds(observations: Observations, point: Parameters) -> tuple[Tensor, Tensor]:
    """The same for the K coefficients and T thresholds."""
    assert observations.thresholds is not None
    spread, weights = observations.thresholds.spread, observations.weights[:, None, None]
    lower, upper = _centred(observations, point)
    edges = torch.stack([lower, upper], dim=2)
    slopes = (-edges.square() / 2 - LOG_SQRT_TAU - log_interval_mass(lower, upper)[..., None]).exp()
    slopes[..., 0] *= -1
    by_threshold, bends = spread(slopes), spread(edges.nan_to_num(posinf=0.0, neginf=0.0) * slopes)
    score, by_beta = _by_coefficients(observations, point)
    mixed = observations.design.transposed(-(bends + by_threshold * slopes.sum(2, keepdim=True)) * weights)
    own = (by_threshold * weights).flatten(0, 1).T @ by_threshold.flatten(0, 1)
    own += ((bends + FLOOR) * weights).sum((0, 1)).diag()
    information = torch.cat([torch.cat([by_beta, mixed], dim=1), torch.cat([mixed.T, own], dim=1)])
    return torch.cat([score, (by_threshold * weights).sum((0, 1))]), information


def _marginal_thresholds(observations: Observations) -> Tensor | None:
    """The thresholds `[T]` that give each category its share of the rows when the coefficients are zero."""
    if (thresholds := observations.thresholds) is None:
        return None
    weights = observations.weights[:, None].expand_as(observations.lower).flatten()
    above, below = (
        observations.total(weights.new_zeros(len(thresholds) + 1).index_add_(0, edge.flatten(), weights)[:-1])
        for edge in thresholds.index.unbind(2)
    )
    earlier = (thresholds.scale[:, None] == thresholds.scale).double().tril()
    return torch.special.ndtri(earlier @ below / (earlier @ below + earlier.T @ above))


def _centred(observations: Observations, point: Parameters) -> tuple[Tensor, Tensor]:
    target = observations.target(point)
    return target.lower - target.mean, target.upper - target.mean
