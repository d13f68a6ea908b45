"""The exact fit with independent normal outcomes: where EM starts, and what a test of independence compares with.

    loglik = sum over rows and outcomes of w log(Phi(upper - mean) - Phi(lower - mean)),

with edges and means `[N, p]`. It is concave in the coefficients and thresholds, so Newton's method finds its maximum.
"""

from contextlib import suppress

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
    here = _Point(observations, point)
    for _ in range(MAX_NEWTON_STEPS):
        score, information = map(total, here.derivatives())
        step = solve_scaled(information, score[:, None])[:, 0]
        if len(gaps := response.gaps(point.cuts())):
            step = step / (2 * (-response.gaps(step[k:]) / gaps).max()).clamp(min=1)
        for halvings in range(MAX_HALVINGS):
            trial = _Point(observations, point.with_locations(point.locations() + step / 2**halvings))
            if trial.loglik >= here.loglik - 1e-12 * abs(here.loglik):
                here, point = trial, trial.parameters
                break
        if score @ step < 1e-3:  # The step just taken leaves about the square of this.
            break
    return point, here.loglik


class _Point:
    def __init__(self, observations: Observations, parameters: Parameters) -> None:
        self.observations, self.parameters, target = observations, parameters, observations.target(parameters)
        self.edges = target.lower - target.mean, target.upper - target.mean
        self.log_mass = log_interval_mass(*self.edges)
        self.loglik = float(observations.total(observations.weights @ self.log_mass.sum(1)))

    def derivatives(self) -> tuple[Tensor, Tensor]:
        """The score `[K + T]` and the information `[K + T, K + T]`."""
        design, weights, k = self.observations.design, self.observations.weights, len(self.parameters.beta)
        mean, second = hermite_means(*self.edges, 2, self.log_mass)
        own = design.diagonal_gram((mean.square() - second).clamp(min=FLOOR) * weights[:, None])
        by_threshold, with_thresholds = self.observations.response.threshold_terms(design, weights, *self.edges)
        with_thresholds[k:].diagonal().add_(FLOOR * weights.sum())
        information = torch.cat([torch.cat([own, with_thresholds[:k]], dim=1), with_thresholds.T])
        return torch.cat([design.transposed(mean * weights[:, None]), by_threshold]), information
