"""Starting values: independent probits, and pairwise correlations bent to positive definite."""

import math

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.numerics.linalg import cholesky, solve_scaled
from torchprobit.numerics.normal import hermite_means, log_interval_mass

MAX_NEWTON_STEPS = 25
MAX_BENDS = 200
SERIES_TERMS = 6
SMALLEST_EIGENVALUE = 0.05


def starting_values(observations: Observations, space: ParameterSpace, start: str | Parameters) -> Parameters:
    """`independent`, `pairwise`, or given parameters, which are checked."""
    if isinstance(start, Parameters):
        return _checked(start, space, observations.weights)
    pairwise = choose("start", start, {"pairwise": True, "independent": False})
    beta = independent_probits(observations)
    identity = torch.eye(space.n_outcomes, dtype=beta.dtype, device=beta.device)
    sigma = pairwise_correlations(observations, beta) if pairwise else identity
    sigma = bend(sigma)
    # Putting fixed correlations in may undo the bending, so alternate between the two requirements.
    for _ in range(MAX_BENDS):
        parameters = space.unpack(space.pack(Parameters(beta, sigma)))
        values, vectors = torch.linalg.eigh(parameters.sigma)
        if values[0] > SMALLEST_EIGENVALUE / 25:
            return parameters
        sigma = (vectors * values.clamp(min=SMALLEST_EIGENVALUE)) @ vectors.T
    raise ProbitError("No positive definite correlation matrix was found that has the fixed correlations.")


def independent_probits(observations: Observations) -> Tensor:
    """The maximum likelihood coefficients `[K]` when sigma is the identity, by Newton's method."""
    design, weights = observations.design, observations.weights
    beta = weights.new_zeros(design.n_coefficients)
    for _ in range(MAX_NEWTON_STEPS):
        mean, second = hermite_means(*_standardised(observations, beta), 2)
        # The floor keeps the step defined where a covariate separates an outcome.
        curvature = (mean.square() - second).clamp(min=1e-8)
        score = design.transposed(mean * weights[:, None])
        step = solve_scaled(design.diagonal_gram(curvature * weights[:, None]), score[:, None])[:, 0]
        beta = beta + step
        if score @ step < 1e-4:
            break
    return beta


def pairwise_correlations(observations: Observations, beta: Tensor) -> Tensor:
    """A correlation for each pair `[p, p]`, from the covariance of the pair's generalised residuals.

    Mehler's expansion gives that covariance as a power series in the correlation, whose coefficients are matrix
    products over the rows, so all pairs are solved at once and no bivariate probability is needed.
    """
    lower, upper = _standardised(observations, beta)
    weights = observations.weights[:, None]
    hermite = hermite_means(lower, upper, SERIES_TERMS)
    # E[residual * He_k] over both values of a binary response, from the observed one and its odds.
    log_mass = log_interval_mass(lower, upper)
    odds = (log_mass.exp() / -log_mass.expm1()).nan_to_num(posinf=0.0)
    loadings = [odds * hermite[0] * term for term in hermite]
    observed = (hermite[0] * weights).T @ hermite[0]
    series = [(term * weights).T @ term / math.factorial(k) for k, term in enumerate(loadings, start=1)]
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


def _standardised(observations: Observations, beta: Tensor) -> tuple[Tensor, Tensor]:
    means = observations.design.means(beta)
    return observations.lower - means, observations.upper - means


def _checked(start: Parameters, space: ParameterSpace, like: Tensor) -> Parameters:
    try:
        beta, sigma = (
            torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in (start.beta, start.sigma)
        )
    except (TypeError, ValueError) as error:
        raise ProbitError(f"The starting values must be arrays of numbers: {error}") from error
    k, p = space.n_coefficients, space.n_outcomes
    if beta.shape != (k,) or sigma.shape != (p, p) or not beta.isfinite().all():
        raise ProbitError(f"The starting values need {k} finite coefficients and a {p} by {p} covariance.")
    cholesky(sigma)
    inside = space.unpack(space.pack(Parameters(beta, sigma)))
    if not torch.allclose(inside.sigma, sigma, atol=1e-6):
        raise ProbitError("The starting covariance must have the model's form, with 1 for each variance that is fixed.")
    return inside
