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
from torchprobit.numerics.slicing import slices
from torchprobit.training.refitting import NULL_PARTICLES, Maximiser

#: A guard on the alternating projections that make a start with fixed correlations positive definite.
MAX_PROJECTIONS = 200
#: The rounds of subspace iteration for the principal axes. A start need not converge fully.
POWER_ROUNDS = 25
#: The terms of Mehler's expansion. The k-th is of the order of rho^k, so six are enough for a start.
SERIES_TERMS = 6
#: The least eigenvalue of a starting correlation matrix. It is above NEARLY_SINGULAR.
SMALLEST_EIGENVALUE = 0.05
#: The residuals of rare outcomes are noisy, so with factors no outcome starts with a smaller uniqueness than this.
LEAST_UNIQUENESS = 0.3
#: An axis with at least this share of the last factor's variance may lead to a higher maximum, and is tried in its
#: place.
ALTERNATIVE_SHARE = 0.4
#: At most this many such axes are tried, which bounds the time.
MOST_ALTERNATIVES = 2
#: With very many groups, random effects are first fitted on a subsample. That takes at least one group in this many,
#: and at least this many groups. Both affect only speed.
LONGEST_STRIDE, ROUGH_GROUPS = 32, 2000
#: If a subsample moves a working coefficient by more than this many latent standard deviations, it is separated, and
#: its fit is not used.
LARGEST_MOVE = 4.0


def starting_values(
    model: Model, space: ParameterSpace, start: str | Parameters, response: Response, scales: Scales | None
) -> tuple[list[Parameters], float | None]:
    """One or more starting points, and the log-likelihood of the independent fit.

    `start` is `independent`, `pairwise`, or given parameters, which are checked. The `space`, `response` and `scales`
    are in the user's coordinates, and so are the starting points.
    """
    pairwise = not isinstance(start, Parameters) and choose("start", start, {"pairwise": True, "independent": False})
    model = model.condensed(is_exact=True) if model.most_intervals == 0 else model
    like, independent, independent_loglik = model.observations.weights, None, None
    if response.is_coordinatewise:
        independent, loglik = independent_probits(model)
        independent_loglik = loglik * model.unit if model.prior is None else None
    if isinstance(start, Parameters):
        return [checked_start(start, space, response, like, scales)], independent_loglik
    if independent is None:
        sigma = response.independent_sigma(like.new_ones(space.n_outcomes).diag())
        point = Parameters(like.new_zeros(model.space.n_coefficients), sigma)
        return [
            model.basis.reported(point if model.has_one_matrix else model.space.unpack(model.space.pack(point)))
        ], None
    if isinstance(model.space, EffectSpace):
        return [model.basis.reported(_with_effects(model, model.space, independent, pairwise))], independent_loglik
    thetas = _thetas(model, independent, pairwise)
    if pairwise and _sign_is_in_doubt(model):
        thetas.append(-thetas[0])
    points = (independent.with_sigma_of(model.space.at(theta)) for theta in thetas)
    return [*map(model.basis.reported, points)], independent_loglik


def _with_effects(model: Model, space: EffectSpace, independent: Parameters, pairwise: bool) -> Parameters:
    """A start with random effects, in which each outcome keeps about its probabilities or variance in the independent
    fit.

    With very many groups, it is then refined on a subsample, which saves most of the steps on all of them.
    """
    rows, residual = model.observations, space.residual
    theta = (
        _thetas(replace(model, space=residual), independent, pairwise)[0] if residual.n_theta else independent.beta[:0]
    )
    growth, owner = (1 + FIRST_DEVIATION**2) ** 0.5, rows.design.owner
    is_measured = independent.beta.new_zeros(1) if rows.scales is None else rows.scales.is_measured
    beta = independent.beta * growth ** (
        1 - is_measured[0 if owner is None else owner.clamp(max=len(is_measured) - 1)].double()
    )
    locations = torch.cat([beta, independent.cuts() * growth, independent._scales / growth])
    point = space.unpack(torch.cat([locations, space.with_first_effects(theta)]))
    if not pairwise or (stride := min(model.total_groups() // ROUGH_GROUPS, LONGEST_STRIDE)) < 4:
        return point
    assert rows.groups is not None
    some = model[rows.groups % stride == 0]
    refit = Maximiser(integrator_for(some, point), NULL_PARTICLES, enough=1.0)(some, point)
    is_near = (refit.current.parameters.locations() - locations).abs().max() < LARGEST_MOVE
    return space.off_zero(refit.current.parameters) if refit.is_reached and is_near else point


def _thetas(model: Model, independent: Parameters, pairwise: bool) -> list[Tensor]:
    """One or more starting values of theta, given the independent fit."""
    observations, space = model.observations, model.space
    if isinstance(space, LevelSpace):  # Every level starts from what they have in common.
        return [
            theta.repeat(len(space.spaces))
            for theta in _thetas(model.at_level(0).on(observations), independent, pairwise)
        ]
    if isinstance(space, ConfirmatorySpace):
        return [space.start_from(shrunk_to_definite(pairwise_correlations(observations, independent)))]
    # The first start has the largest axes. Each other start swaps the last of those for a smaller one.
    if isinstance(space, FactorSpace):
        q = space.covariance.factors
        variances, loadings = principal_axes(observations, independent, q)
        alternatives = [
            axis for axis in range(q, len(variances)) if variances[axis] > ALTERNATIVE_SHARE * variances[q - 1]
        ]
        choices = [loadings[:, [*range(q - 1), last]] for last in (q - 1, *alternatives[:MOST_ALTERNATIVES])]
        return [bounded(choice, LEAST_UNIQUENESS).flatten() for choice in choices]
    if isinstance(space, FunctionSpace):
        holds_independence = bool(space.zero_if_independent().all())
        if not space.n_theta:
            return [space.zeros]
        first = usable_start(space, space.zeros if holds_independence and not pairwise else space.initial_theta)
        require_true_slopes(space, first)
        if not (pairwise and holds_independence and len(space.entries)) or space.batches:
            return [first]
    sigma = (
        shrunk_to_definite(pairwise_correlations(observations, independent))
        if pairwise
        else independent.beta.new_ones(space.n_outcomes).diag()
    )
    # Putting the fixed correlations back may undo the shrinking, so alternate between the two requirements.
    for _ in range(MAX_PROJECTIONS):
        theta = space.values(Parameters(independent.beta, sigma))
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


def generalised_residuals(rows: Observations, independent: Parameters, order: int) -> tuple[list[Tensor], Tensor]:
    """The means `[N, p]` of the first Hermite polynomials in each cell, and its log probability if it is no point."""
    mean, lower, upper = rows._boxes(independent)
    is_point = rows._points()
    lower = (lower - mean).masked_fill(is_point, -torch.inf)
    upper = upper - mean
    log_mass = log_interval_mass(lower, upper)
    means = hermite_means(lower, upper, order, log_mass)
    if rows.scales is not None:
        at_points = [torch.special.hermite_polynomial_he(upper, k + 1) for k in range(order)]
        means = [exact.where(is_point, mean_k) for exact, mean_k in zip(at_points, means, strict=True)]
    return means, log_mass


def principal_axes(observations: Observations, independent: Parameters, n_factors: int) -> tuple[Tensor, Tensor]:
    """The variances `[m]` and loadings `[p, m]` of the largest few principal axes, found with no `[p, p]` matrix.

    To first order, the covariance of two outcomes' generalised residuals is their latent correlation times the
    variances of both residuals.
    """
    p, total = observations.design.n_outcomes, observations.total
    blocks = (observations[rows] for rows in slices(len(observations), BLOCK_CELLS // p))
    residuals = torch.cat([generalised_residuals(rows, independent, 1)[0][0].float() for rows in blocks])
    residuals *= (observations.weights / observations.total_weight()).sqrt().float()[:, None]
    spreads = total(residuals.norm(dim=0).square()).sqrt().clamp(min=1e-4)
    residuals /= spreads
    axes = residuals.new_empty(p, min(p, n_factors + MOST_ALTERNATIVES + 4))
    axes = axes.normal_(generator=torch.Generator(axes.device).manual_seed(0))
    shared = spreads.square()[:, None] / 2
    for _ in range(POWER_ROUNDS):
        axes = torch.linalg.qr(axes)[0]
        # Shifted by 1, which keeps it positive definite.
        product = total(residuals.T @ (residuals @ axes)) + shared * axes
        values, turn = (part.flip(-1) for part in torch.linalg.eigh(axes.T @ product))
        variances = (values - 1).clamp(min=0.01)
        loadings, axes = axes @ turn * variances.sqrt(), product @ turn
        shared = loadings[:, :n_factors].square().sum(1, keepdim=True).minimum(spreads.square()[:, None])
    return variances, (loadings / spreads[:, None]).double()


def pairwise_correlations(observations: Observations, independent: Parameters) -> Tensor:
    """A correlation for each pair `[p, p]`, from the covariance of the pair's generalised residuals.

    Mehler's expansion gives that covariance as a power series in the correlation, whose coefficients are matrix
    products over the rows, so all pairs are solved at once and no bivariate probability is needed.
    """

    order = SERIES_TERMS if observations.scales is None else 2

    def terms(rows: Observations) -> list[Tensor]:
        hermite, log_mass = generalised_residuals(rows, independent, order)
        weights = rows.weights[:, None]
        kind = type(rows.response) if rows.scales is None else Response
        parts = hermite[0], *kind.residual_loadings(hermite, log_mass)
        return [(part * weights).T @ part / math.factorial(k) for k, part in enumerate(parts)]

    observed, *series = observations.summed(terms)
    low = torch.full_like(observed, -0.95)
    high = torch.full_like(observed, 0.95)
    for _ in range(14):
        middle = (low + high) / 2
        expected = torch.zeros_like(middle)
        for coefficient in reversed(series):
            expected = (expected + coefficient) * middle
        low, high = middle.where(expected < observed, low), high.where(expected < observed, middle)
    estimate = ((low + high) / 2).where(series[0] > 0, 0.0).triu(1)
    return (estimate + estimate.T).fill_diagonal_(1.0)


def shrunk_to_definite(correlation: Tensor) -> Tensor:
    """Shrink toward the identity until the smallest eigenvalue is safely positive."""
    smallest = float(torch.linalg.eigvalsh(correlation)[0])
    if smallest >= SMALLEST_EIGENVALUE:
        return correlation
    return (correlation * (1 - SMALLEST_EIGENVALUE) / (1 - smallest)).fill_diagonal_(1.0)


def checked_start(
    start: Parameters, space: ParameterSpace, response: Response, like: Tensor, scales: Scales | None
) -> Parameters:
    """The user's starting values, checked and put in the model's form.

    If they give no scales, their sigma is taken to be in the units of any measured outcomes, as a result's is.
    """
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
        each = scales.by_coordinate(free).expand(p)
        sigma = sigma / each.outer(each)
    if free.shape != (space.n_scales,) or not (free.isfinite() & (free > 0)).all():
        raise ProbitError(f"The starting values need {space.n_scales} scales, each above zero.")
    inside = space.unpack(space.pack(Parameters(beta, sigma, thresholds, loadings, free)))
    if not torch.allclose(inside.sigma, sigma, atol=1e-6):
        raise ProbitError("The starting covariance must have the model's form, with 1 for each variance that is fixed.")
    return inside
