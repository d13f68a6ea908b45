"""Starting values: independent probits, and a covariance that suits their residuals."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.independence import independent_probits
from torchprobit.model.covariances import AR1
from torchprobit.model.covariances.checks import require_true_slopes, usable_start
from torchprobit.model.covariances.confirmatory import ConfirmatorySpace
from torchprobit.model.covariances.factor import FactorSpace, bounded
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.effect_space import FIRST_DEVIATION, EffectSpace
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.model import Model
from torchprobit.model.observations import BLOCK_CELLS, Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.responses import Response
from torchprobit.model.scales import Scales
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import hermite_means, log_interval_mass
from torchprobit.training.refitting import NULL_PARTICLES, Climber

MAX_BENDS, POWER_ROUNDS = 200, 25
SERIES_TERMS = 6
SMALLEST_EIGENVALUE = 0.05
#: The residuals of rare outcomes are noisy, so with factors no outcome starts with a smaller uniqueness than this.
LEAST_UNIQUENESS = 0.3
#: An axis that has this share of the last factor's variance may belong to a higher maximum.
RIVAL, MOST_RIVALS = 0.4, 2
#: A start for random effects is fitted to every so many groups, but to no fewer than these.
LONGEST_STRIDE, ROUGH_GROUPS = 32, 2000
#: In working coordinates, a coefficient that moves further on some of the rows is one that they separate.
LARGEST_MOVE = 4.0


def starting_values(
    model: Model, space: ParameterSpace, start: str | Parameters, response: Response, scales: Scales | None
) -> tuple[list[Parameters], float | None]:
    """`independent`, `pairwise`, or given parameters, which are checked; and the independent fit's log-likelihood.

    The `space`, `response` and `scales` are in the user's coordinates, as the starting values are. There may be
    several.
    """
    pairwise = not isinstance(start, Parameters) and choose("start", start, {"pairwise": True, "independent": False})
    model = model.condensed(is_exact=True) if model.most_left == 0 else model
    like, apart, independent_loglik = model.observations.weights, None, None
    if response.is_coordinatewise:
        apart, loglik = independent_probits(model)
        independent_loglik = loglik * model.unit if model.prior is None else None
    if isinstance(start, Parameters):
        return [checked_start(start, space, response, like, scales)], independent_loglik
    if apart is None:
        sigma = response.independent_sigma(like.new_ones(space.n_outcomes).diag())
        point = Parameters(like.new_zeros(model.space.n_coefficients), sigma)
        return [
            model.basis.reported(point if model.has_one_matrix else model.space.unpack(model.space.pack(point)))
        ], None
    if isinstance(model.space, EffectSpace):
        return [model.basis.reported(_with_effects(model, model.space, apart, pairwise))], independent_loglik
    thetas = _thetas(model, apart, pairwise)
    if pairwise and _sign_is_in_doubt(model):
        thetas.append(-thetas[0])
    points = (apart.with_sigma_of(model.space.at(theta)) for theta in thetas)
    return [*map(model.basis.reported, points)], independent_loglik


def _with_effects(model: Model, space: EffectSpace, apart: Parameters, pairwise: bool) -> Parameters:
    """Each outcome keeps about the probabilities, or the variance, that it has in the independent fit.

    Of very many groups, a fit to some then saves most of the steps on all of them.
    """
    rows, residual = model.observations, space.residual
    theta = _thetas(replace(model, space=residual), apart, pairwise)[0] if residual.n_theta else apart.beta[:0]
    growth, owner = (1 + FIRST_DEVIATION**2) ** 0.5, rows.design.owner
    is_measured = apart.beta.new_zeros(1) if rows.scales is None else rows.scales.is_measured
    beta = apart.beta * growth ** (
        1 - is_measured[0 if owner is None else owner.clamp(max=len(is_measured) - 1)].double()
    )
    locations = torch.cat([beta, apart.cuts() * growth, apart._scales / growth])
    point = space.unpack(torch.cat([locations, space.with_first_effects(theta)]))
    if not pairwise or (stride := min(model.total_groups() // ROUGH_GROUPS, LONGEST_STRIDE)) < 4:
        return point
    assert rows.groups is not None
    some = model[rows.groups % stride == 0]
    summit = Climber(integrator_for(some, point), NULL_PARTICLES, enough=1.0)(some, point)
    is_near = (summit.here.parameters.locations() - locations).abs().max() < LARGEST_MOVE
    return space.off_zero(summit.here.parameters) if summit.is_reached and is_near else point


def _thetas(model: Model, apart: Parameters, pairwise: bool) -> list[Tensor]:
    observations, space = model.observations, model.space
    if isinstance(space, LevelSpace):  # Every level starts from what they have in common.
        return [
            theta.repeat(len(space.spaces)) for theta in _thetas(model.at_level(0).on(observations), apart, pairwise)
        ]
    if isinstance(space, ConfirmatorySpace):
        return [space.start_from(bend(pairwise_correlations(observations, apart)))]
    if isinstance(space, FactorSpace):  # The first has the largest axes, and each other a rival in place of the last.
        q = space.covariance.factors
        variances, loadings = principal_axes(observations, apart, q)
        rivals = [axis for axis in range(q, len(variances)) if variances[axis] > RIVAL * variances[q - 1]]
        choices = [loadings[:, [*range(q - 1), last]] for last in (q - 1, *rivals[:MOST_RIVALS])]
        return [bounded(own, LEAST_UNIQUENESS).flatten() for own in choices]
    if isinstance(space, FunctionSpace):
        holds_independence = bool(space.zero_if_independent().all())
        if not space.n_theta:
            return [space.zeros]
        first = usable_start(space, space.zeros if holds_independence and not pairwise else space.initial_theta)
        require_true_slopes(space, first)
        if not (pairwise and holds_independence and len(space.entries)) or space.batches:
            return [first]
    sigma = (
        bend(pairwise_correlations(observations, apart)) if pairwise else apart.beta.new_ones(space.n_outcomes).diag()
    )
    # Putting fixed correlations in may undo the bending, so alternate between the two requirements.
    for _ in range(MAX_BENDS):
        theta = space.values(Parameters(apart.beta, sigma))
        values, vectors = torch.linalg.eigh(space.at(theta).sigma)
        if values[0] > SMALLEST_EIGENVALUE / 25 or (space.n_theta < len(space.entries) and values[0] > 0):
            return [usable_start(space, theta) if isinstance(space, FunctionSpace) else theta]
        sigma = (vectors * values.clamp(min=SMALLEST_EIGENVALUE)) @ vectors.T
    raise ProbitError("No positive definite correlation matrix was found that has the fixed correlations.")


def _sign_is_in_doubt(model: Model) -> bool:
    """A series that is seldom seen on two occasions running has a maximum for each sign of its correlation."""
    rows, space = model.observations, model.space
    if not (isinstance(space, FunctionSpace) and isinstance(space.covariance, AR1)):
        return False
    seen = rows.bounded().any(2)
    are_neighbours = seen[:, 1:] & seen[:, :-1] if rows._places is None else rows._places[:, 0].diff() == 1
    return bool(4 * rows.total(are_neighbours.sum()) < rows.total(seen.sum()))


def generalised_residuals(rows: Observations, apart: Parameters, order: int) -> tuple[list[Tensor], Tensor]:
    """The means `[N, p]` of the first Hermite polynomials in each cell, and its log probability if it is no point."""
    (mean, lower, upper), is_point = rows._boxes(apart), rows._points()
    lower, upper = (lower - mean).masked_fill(is_point, -torch.inf), upper - mean
    means = hermite_means(lower, upper, order, log_mass := log_interval_mass(lower, upper))
    if rows.scales is not None:
        at_points = [torch.special.hermite_polynomial_he(upper, k + 1) for k in range(order)]
        means = [exact.where(is_point, own) for exact, own in zip(at_points, means, strict=True)]
    return means, log_mass


def principal_axes(observations: Observations, apart: Parameters, n_factors: int) -> tuple[Tensor, Tensor]:
    """The variances `[m]` and loadings `[p, m]` of the largest few, with no `[p, p]` matrix.

    To first order two outcomes' generalised residuals have the covariance of their latent values, times both variances.
    """
    p, total = observations.design.n_outcomes, observations.total
    size = max(1, BLOCK_CELLS // p)
    blocks = (observations[first : first + size] for first in range(0, len(observations), size))
    residuals = torch.cat([generalised_residuals(rows, apart, 1)[0][0].float() for rows in blocks])
    residuals *= (observations.weights / observations.total_weight()).sqrt().float()[:, None]
    spreads = total(residuals.norm(dim=0).square()).sqrt().clamp(min=1e-4)
    residuals /= spreads
    axes = residuals.new_empty(p, min(p, n_factors + MOST_RIVALS + 4))
    axes, shared = axes.normal_(generator=torch.Generator(axes.device).manual_seed(0)), spreads.square()[:, None] / 2
    for _ in range(POWER_ROUNDS):
        axes = torch.linalg.qr(axes)[0]
        # Shifted by 1, which keeps it positive definite.
        product = total(residuals.T @ (residuals @ axes)) + shared * axes
        values, turn = (part.flip(-1) for part in torch.linalg.eigh(axes.T @ product))
        variances = (values - 1).clamp(min=0.01)
        loadings, axes = axes @ turn * variances.sqrt(), product @ turn
        shared = loadings[:, :n_factors].square().sum(1, keepdim=True).minimum(spreads.square()[:, None])
    return variances, (loadings / spreads[:, None]).double()


def pairwise_correlations(observations: Observations, apart: Parameters) -> Tensor:
    """A correlation for each pair `[p, p]`, from the covariance of the pair's generalised residuals.

    Mehler's expansion gives that covariance as a power series in the correlation, whose coefficients are matrix
    products over the rows, so all pairs are solved at once and no bivariate probability is needed.
    """

    order = SERIES_TERMS if observations.scales is None else 2

    def terms(rows: Observations) -> list[Tensor]:
        (hermite, log_mass), weights = generalised_residuals(rows, apart, order), rows.weights[:, None]
        kind = type(rows.response) if rows.scales is None else Response
        parts = hermite[0], *kind.residual_loadings(hermite, log_mass)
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


def checked_start(
    start: Parameters, space: ParameterSpace, response: Response, like: Tensor, scales: Scales | None
) -> Parameters:
    """Unless they have scales, their sigma is in the units of any measured outcomes, as that of a result is."""
    parts = start.beta, start.sigma, () if start.thresholds is None else start.thresholds
    try:
        beta, sigma, thresholds = (torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in parts)
    except (TypeError, ValueError) as error:
        raise ProbitError(f"The starting values must be arrays of numbers: {error}") from error
    k, p = space.n_coefficients - space.n_thresholds - space.n_scales, space.n_outcomes
    if beta.shape != (k,) or sigma.shape != (p, p) or not beta.isfinite().all():
        raise ProbitError(f"The starting values need {k} finite coefficients and a {p} by {p} covariance.")
    cholesky(sigma)
    if len(thresholds) != space.n_thresholds:
        raise ProbitError(f"The starting values need {space.n_thresholds} thresholds.")
    if not (thresholds.isfinite().all() and (response.gaps(thresholds) > 0).all()):
        raise ProbitError("Each outcome's starting thresholds must be finite and ascending.")
    loadings = None if start.loadings is None else torch.as_tensor(start.loadings).to(like)
    free = beta[:0] if start.scales is None else torch.as_tensor(start.scales).to(like)
    if scales is not None and start.scales is None:
        owner = scales.owner.expand(p, -1)
        free = sigma.diagonal().sqrt() @ owner / owner.sum(0)
        sigma = sigma / (each := scales.by_coordinate(free).expand(p)).outer(each)
    if free.shape != (space.n_scales,) or not (free.isfinite() & (free > 0)).all():
        raise ProbitError(f"The starting values need {space.n_scales} scales, each above zero.")
    inside = space.unpack(space.pack(Parameters(beta, sigma, thresholds, loadings, free)))
    if not torch.allclose(inside.sigma, sigma, atol=1e-6):
        raise ProbitError("The starting covariance must have the model's form, with 1 for each variance that is fixed.")
    return inside
