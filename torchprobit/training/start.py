"""Starting values: independent probits, and pairwise correlations bent to positive definite."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.inference.independence import independent_probits
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.responses import Response
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import hermite_means, log_interval_mass

MAX_BENDS = 200
SERIES_TERMS = 6
SMALLEST_EIGENVALUE = 0.05


def starting_values(
    model: Model, space: ParameterSpace, start: str | Parameters, response: Response
) -> tuple[Parameters, float | None]:
    """`independent`, `pairwise`, or given parameters, which are checked; and the independent fit's log-likelihood.

    The `space` and the `response` are in the user's coordinates, as the starting values are.
    """
    pairwise = not isinstance(start, Parameters) and choose("start", start, {"pairwise": True, "independent": False})
    ones, independent_loglik = model.observations.weights.new_ones(space.n_outcomes), None
    point = Parameters(ones.new_zeros(model.space.n_coefficients), response.independent_sigma(ones.diag()))
    if response.is_coordinatewise:
        apart, loglik = independent_probits(model.observations)
        point, independent_loglik = _with_correlations(model, apart, pairwise), loglik * model.unit
    given = checked_start(start, space, response, ones) if isinstance(start, Parameters) else None
    return given or model.basis.reported(point), independent_loglik


def _with_correlations(model: Model, apart: Parameters, pairwise: bool) -> Parameters:
    observations, space = model.observations, model.space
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

    def terms(rows: Observations) -> list[Tensor]:
        target, weights = rows.target(apart), rows.weights[:, None]
        lower, upper = target.lower - target.mean, target.upper - target.mean
        hermite = hermite_means(lower, upper, SERIES_TERMS, log_mass := log_interval_mass(lower, upper))
        parts = hermite[0], *rows.response.residual_loadings(hermite, log_mass)
        return [(part * weights).T @ part / math.factorial(k) for k, part in enumerate(parts)]

    observed, *series = observations.summed(terms)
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


def checked_start(start: Parameters, space: ParameterSpace, response: Response, like: Tensor) -> Parameters:
    parts = start.beta, start.sigma, () if start.thresholds is None else start.thresholds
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
    if not (thresholds.isfinite().all() and (response.gaps(thresholds) > 0).all()):
        raise ProbitError("Each outcome's starting thresholds must be finite and ascending.")
    loadings = None if start.loadings is None else torch.as_tensor(start.loadings).to(like)
    inside = space.unpack(space.pack(Parameters(beta, sigma, thresholds, loadings)))
    if not torch.allclose(inside.sigma, sigma, atol=1e-6):
        raise ProbitError("The starting covariance must have the model's form, with 1 for each variance that is fixed.")
    return inside
