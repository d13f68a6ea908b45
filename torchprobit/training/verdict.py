"""The verdict on an estimate, from a fresh evaluation of the score and information. It is the same for every method.

The estimate is at the maximum if the information is positive definite and Newton's step from it is short.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import LARGEST_VARIANCE, MISSPECIFICATION_FACTOR
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.model.space import NEARLY_SINGULAR
from torchprobit.numerics.blocks import Root, square_root
from torchprobit.training.boundary import covariance_along
from torchprobit.training.final_evaluation import CLOSE_ENOUGH, Distance
from torchprobit.training.method import Estimate
from torchprobit.training.trust_region import SIGNIFICANT, largest

#: Standard errors with a larger relative Monte Carlo error get a note, since their second digit is then in doubt.
ROUGH = 0.05
#: An exact Newton step shorter than this, in working coordinates, shows a maximum however flat that is.
ARRIVED = 1e-4
#: With fewer groups the scores say little about the information: a lone group's score is zero at the maximum.
FEW_GROUPS = 10
#: Below this eigenvalue of the correlations, rounding in float32 outweighs the data.
SINGULAR = 1e-7
#: A variance whose standard error is below this share of itself is two standard errors from zero, and so is not
#: vanishing.
WELL_KNOWN = 0.5
#: A free variance that is this many times another, ten times in standard deviation, is taken to be diverging.
RUNAWAY = 100.0


def has_run_away(model: Model, point: Parameters) -> bool:
    """Whether sigma is so close to singular, or its variances so unlike, that going on is pointless."""
    return model.space.least_eigenvalue(point) < SINGULAR or model.space.variance_range(point) > RUNAWAY


def judge(
    model: Model,
    integrator: type[Integrator],
    evaluation: Evaluation,
    iterations: int,
    shortfall: str,
    mc_error: float | None = None,
    precision: float = CLOSE_ENOUGH,
    stalled: bool = False,
) -> Estimate:
    """The estimate at the evaluation's point, with its covariance and any flags.

    Args:
        shortfall: what to say if it is not at a maximum although the model may have one.
        mc_error: the method's measure of its Monte Carlo error. Without one, the distance to the maximum is used.
        precision: the Monte Carlo error that the user allowed, if that is more than CLOSE_ENOUGH.
        stalled: whether the method stopped because it had ceased to gain.
    """
    space = model.space
    point = evaluation.parameters
    coordinates = integrator.coordinates(model)
    # A correlation that no row informs has no score at all. One that the likelihood has levelled off along has little.
    informed = torch.full_like(space.values(point), torch.inf)
    if evaluation.rough is not None:
        by_scores = model.observations.total_weight() >= FEW_GROUPS
        informed = coordinates.of_theta((evaluation.rough if by_scores else evaluation.information).diagonal().abs())
    unidentified = informed == 0
    boundary = ((informed > 0) & (informed < 1 / LARGEST_VARIANCE)) | space.at_limit(point)
    vanished = space.vanished(point, coordinates.of_theta(evaluation.information.diagonal()))
    unidentified, boundary = unidentified & ~vanished, boundary & ~vanished
    free = coordinates.free(unidentified | boundary | vanished)
    found = Distance.of(evaluation, free)
    may_be_singular, at_first = model.prior is None and space.n_theta > 0, free
    if is_singular := may_be_singular and _is_near_singular(coordinates, evaluation, found, mc_error, stalled):
        boundary |= space.near_singularity(point) & ~unidentified
        free = coordinates.free(unidentified | boundary | vanished)
        found = Distance.of(evaluation, free)
    noise = max(2 * found.error if mc_error is None else mc_error, found.error / 2)
    settled = noise <= max(precision, CLOSE_ENOUGH) and _is_close(coordinates, evaluation, found, mc_error)
    covariance, flat = found.covariance, found.flat
    along = (
        covariance_along(model, integrator, evaluation, at_first if is_singular else None, free)
        if boundary.any()
        else None
    )
    if along is not None:
        covariance, flat = along[0], flat[:, :0]
    elif covariance is None and evaluation.rough is not None:
        covariance, flat = evaluation.rough.invert(free)
    elif not stalled and mc_error is None:  # On the way up, the observed information need not be positive definite.
        flat = flat[:, :0]
    first = model.basis.to_user.shape[0]
    flags = {"unidentified": unidentified.nonzero()[:, 0] + first, "boundary": boundary.nonzero()[:, 0] + first}
    if flat.numel() and not boundary.any():
        to_user = coordinates.to_user(point)
        moved = (to_user @ (flat / flat.norm(dim=0))).square().sum(1)
        flags["ridge"] = _largest(moved / to_user.squared_row_lengths().clamp(min=1e-300))
    elif model.prior is None and not (
        boundary.any() or (_has_arrived(model, evaluation, found) and not space.has_curved_ridges)
    ):
        flags["ridge"] = _ill_determined(coordinates, evaluation, found, free, settled) + first
    named = {kind: places.tolist() for kind, places in flags.items() if len(places)}
    if mc_error is None and found.covariance is not None:
        mc_error = 0.0 if evaluation.is_exact and found.size < ARRIVED else math.hypot(found.size, found.error)
    elif mc_error is None and covariance is not None:
        mc_error = largest(((covariance @ evaluation.score).abs() / covariance.variances().sqrt()).nan_to_num())
    caveat = evaluation.information.caveat
    notes = [caveat] if caveat and covariance is not None else []
    if (
        along is None
        and found.covariance is not None
        and (error := evaluation.information.error_of_standard_errors(found.covariance)) > ROUGH
    ):
        notes.append(f"The standard errors have Monte Carlo errors of their own, of up to about {error:.0%}.")
    if vanished.any():
        point = point.with_sigma_of(space.at(space.values(point) * ~vanished))
    estimate = Estimate(
        parameters=model.basis.reported(point),
        space=replace(space, n_coefficients=first, n_thresholds=model.basis.n_thresholds[0]),
        covariance=None,
        se_kind="outer_product" if (found.covariance or along) is None and covariance is not None else "observed",
        loglik=evaluation.loglik * model.unit,
        loglik_mc_se=evaluation.loglik_se * model.unit,
        converged=settled and not named and model.basis.divergence is None,
        iterations=iterations,
        mc_error=mc_error,
        flags=named,
        shortfall=None if settled or {"boundary", "ridge"} & set(named) else shortfall,
        notes=notes,
        _gain_left=0.0 if found.covariance is None or named else float(evaluation.score @ found.step) / 2,
        _integrator=integrator,
        _point_of_errors=along and along[1],
    )
    return estimate if covariance is None else estimate._with_covariance(covariance, coordinates)


def _is_close(coordinates: Coordinates, evaluation: Evaluation, found: Distance, mc_error: float | None) -> bool:
    allowed = CLOSE_ENOUGH + SIGNIFICANT * math.hypot(found.error, mc_error or 0.0)
    return found.covariance is not None and found.size <= allowed and _stays_inside(coordinates, evaluation, found)


def _stays_inside(coordinates: Coordinates, evaluation: Evaluation, found: Distance) -> bool:
    """Near the boundary a step may be short in standard errors and still leave the positive definite matrices."""
    return coordinates.is_safe(evaluation.parameters, coordinates.stepped(evaluation.parameters, found.step)[0])


def _is_near_singular(
    coordinates: Coordinates, evaluation: Evaluation, found: Distance, mc_error: float | None, stalled: bool
) -> bool:
    """Whether sigma is nearly singular with no maximum in sight."""
    model = coordinates.model
    if model.space.least_eigenvalue(evaluation.parameters) >= NEARLY_SINGULAR or _is_determined_by_points(
        model, evaluation, found
    ):
        return False
    if (
        found.covariance is None
        or model.space.is_singular(evaluation.parameters)
        or not _stays_inside(coordinates, evaluation, found)
    ):
        return True
    is_there = (
        _has_arrived(model, evaluation, found)
        if evaluation.is_exact
        else _is_close(coordinates, evaluation, found, mc_error)
    )
    return (stalled or mc_error is not None) and not is_there


def _is_determined_by_points(model: Model, evaluation: Evaluation, found: Distance) -> bool:
    """Whether sigma is nearly singular but well determined, as when continuous outcomes correlate at 0.9999."""
    if not model.has_points or found.covariance is None or found.size > CLOSE_ENOUGH + SIGNIFICANT * found.error:
        return False
    k = model.space.n_coefficients
    root = square_root(model.space.metric(evaluation.parameters))
    return bool(torch.linalg.eigvalsh(root.T @ found.covariance.dense()[k:, k:] @ root)[-1] < WELL_KNOWN**2)


def _has_arrived(model: Model, evaluation: Evaluation, found: Distance) -> bool:
    if not evaluation.is_exact or found.covariance is None:
        return False
    return largest(found.step.abs()) < ARRIVED * model.space.least_eigenvalue(evaluation.parameters) ** 0.5


def _ill_determined(
    coordinates: Coordinates, evaluation: Evaluation, found: Distance, free: Tensor | None, settled: bool
) -> Tensor:
    """The places in theta of a ridge, if it has one.

    A correlation is undetermined if its standard error is above 1, and a variance if its standard error exceeds it. For
    a variance in a fit that did not settle, half of that is enough.
    """
    model, point = coordinates.model, evaluation.parameters
    is_variance = model.space.are_variances()
    to_user = coordinates.to_user(point)
    covariances: list[tuple[Root | None, float]] = [(found.covariance, 1)]
    # Just off a curved ridge the observed information has a false curvature, which the scores' outer product lacks.
    if evaluation.rough is not None and (found.covariance is None or is_variance.any()):
        covariances.append((evaluation.rough.invert(free)[0], MISSPECIFICATION_FACTOR))
    for covariance, doubt in covariances:
        if covariance is not None and model.space.n_theta:
            variances = covariance.mapped(to_user).variances()[-model.space.n_theta :] / doubt
            variances = variances * model.space.sensitivities(point).square()
            limit = torch.where(is_variance, 1.0 if settled else 0.25, 1.0)
            if (variances > limit).any() or has_run_away(model, point):
                return _largest(variances)
    return is_variance.long()[:0]


def _largest(shares: Tensor) -> Tensor:
    """The places of the shares that are at least a tenth of the largest, in descending order."""
    sizes, order = shares.sort(descending=True, stable=True)
    return order[sizes >= sizes[0] / 10]
