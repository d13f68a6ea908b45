"""Starting values: independent probits, and pairwise correlations bent to positive definite."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.inference.independence import independent_probits
from torchprobit.model.objective import Objective
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import hermite_means, log_interval_mass

MAX_BENDS = 200
SERIES_TERMS = 6
SMALLEST_EIGENVALUE = 0.05


def starting_values(
    observations: Observations, space: ParameterSpace, objective: Objective, start: str | Parameters
) -> tuple[Parameters, float | None]:
    """`independent`, `pairwise`, or given parameters, which are checked; and the independent fit's log-likelihood."""
    pairwise = not isinstance(start, Parameters) and choose("start", start, {"pairwise": True, "independent": False})
    if observations.contrasts is None:
        apart, loglik = independent_probits(objective.observations)
        independent_loglik = loglik * objective.unit
    else:  # Independent utilities, all alike.
        identity = torch.eye(space.n_outcomes, dtype=torch.float64, device=observations.weights.device)
        apart, independent_loglik = Parameters(identity.new_zeros(objective.space.n_coefficients), identity + 1), None
    if isinstance(start, Parameters):
        return _checked(start, space, observations), independent_loglik
    point = apart if observations.contrasts is not None else _with_correlations(objective, apart, pairwise)
    return objective.basis.reported(point), independent_loglik


def _with_correlations(objective: Objective, apart: Parameters, pairwise: bool) -> Parameters:
    observations, space = objective.observations, objective.space
    sigma = bend(pairwise_correlations(observations, apart)) if pairwise else apart.sigma
    # Putting fixed correlations in may undo the bending, so alternate between the two requirements.
    for _ in range(MAX_BENDS):
        parameters = space.unpack(space.pack(replace(apart, sigma=sigma)))
        values, vectors = torch.linalg.eigh(parameters.sigma)
        if values[0] > SMALLEST_EIGENVALUE / 25:
            return parameters
        sigma = (vectors * values.clamp(min=SMALLEST_EIGENVALUE)) @ vectors.T
    raise ProbitError("No positive definite correlation matrix was found that has the fixed correlations.")


def pairwise_correlations(observations: Observations, apart: Parameters) -> Tensor:
    """A correlation for each pair `[p, p]`, from the covariance of the pair's generalised residuals.

    Mehler's expansion gives that covariance as a power series in the correlation, whose coefficients are matrix
    products over the rows, so all pairs are solved at once and no bivariate probability is needed.
    """
    target, total = observations.target(apart), observations.total
    lower, upper = target.lower - target.mean, target.upper - target.mean
    weights = observations.weights[:, None]
    hermite = hermite_means(lower, upper, SERIES_TERMS)
    # E[residual * He_k] over both values of a binary response, from the observed one and its odds.
    log_mass = log_interval_mass(lower, upper)
    odds = (log_mass.exp() / -log_mass.expm1()).nan_to_num(posinf=0.0)
    loadings = [odds * hermite[0] * term for term in hermite]
    if observations.thresholds is not None:  # With more categories there are no odds; keep the linear term.
        loadings = [hermite[0].square() - hermite[1]]
    observed = total((hermite[0] * weights).T @ hermite[0])
    series = [total((term * weights).T @ term) / math.factorial(k) for k, term in enumerate(loadings, start=1)]
    low, high = torch.full_like(observed, -0.95), torch.full_like(observed, 0.95)
    for _ in range(14):
        middle = (low + high) / 2
        expected = torch.zeros_like(middle)
        for coefficient in reversed(series):
            expected = (expected + coefficient) * middle
        low, high = middle.where(expected < observed, low), high.where(expected < observed, middle)
    estimate = ((low + high) / 2).where(series[0] > 0, 0.0).triu(1)
    return (estimate + estimate.T).fill_diagonal_(1.0)


def bend(correlation: Tensor) -> Tensor:
    """Shrink toward the identity until the smallest eigenvalue is safely positive."""
    smallest = float(torch.linalg.eigvalsh(correlation)[0])
    if smallest >= SMALLEST_EIGENVALUE:
        return correlation
    return (correlation * (1 - SMALLEST_EIGENVALUE) / (1 - smallest)).fill_diagonal_(1.0)


def _checked(start: Parameters, space: ParameterSpace, observations: Observations) -> Parameters:
    like, parts = observations.weights, (start.beta, start.sigma, () if start.thresholds is None else start.thresholds)
    try:
        beta, sigma, thresholds = (torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in parts)
    except (TypeError, ValueError) as error:
        raise ProbitError(f"The starting values must be arrays of numbers: {error}") from error
    k, p = space.n_coefficients - space.n_thresholds, space.n_outcomes
    if beta.shape != (k,) or sigma.shape != (p, p) or not beta.isfinite().all():
        raise ProbitError(f"The starting values need {k} finite coefficients and a {p} by {p} covariance.")
    cholesky(sigma)
    if len(thresholds) != space.n_thresholds:
        raise ProbitError(f"The starting values need {space.n_thresholds} thresholds.")
    if observations.thresholds and not (
        thresholds.isfinite().all() and (observations.thresholds.gaps(thresholds) > 0).all()
    ):
        raise ProbitError("Each outcome's starting thresholds must be finite and ascending.")
    inside = space.unpack(space.pack(Parameters(beta, sigma, thresholds)))
    if not torch.allclose(inside.sigma, sigma, atol=1e-6):
        raise ProbitError("The starting covariance must have the model's form, with 1 for each variance that is fixed.")
    return inside
