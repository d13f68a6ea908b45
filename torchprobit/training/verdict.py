"""The verdict on an estimate, the same for every method: a fresh look at the score and the curvature there.

The estimate is at the maximum if the information is positive definite and Newton's step from it is short.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import BENEFIT_OF_DOUBT, BOUNDLESS
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.model.space import NEARLY_SINGULAR
from torchprobit.numerics.blocks import Root, square_root
from torchprobit.training.boundary import covariance_along
from torchprobit.training.looking import CLOSE_ENOUGH, Distance
from torchprobit.training.method import Estimate
from torchprobit.training.trust_region import SIGNIFICANT, largest

#: Standard errors with a larger share of noise get a note.
ROUGH = 0.05
#: An exact Newton step this short, in working coordinates, shows a maximum however flat it is.
ARRIVED = 1e-4
#: The scores of fewer groups say little of the information: that of a lone group is zero at the maximum.
FEW_GROUPS = 10
#: Below this eigenvalue of the correlations rounding takes over from the data.
SINGULAR = 1e-7
#: A variance whose standard error is less than this share of itself is not on its way to zero.
WELL_KNOWN = 0.5
#: A variance this many times another has run away.
RUNAWAY = 100.0


def has_run_away(model: Model, point: Parameters) -> bool:
    """Whether sigma is so close to singular, or its variances so unlike, that going on is pointless."""
    return model.space.least_eigenvalue(point) < SINGULAR or model.space.variance_range(point) > RUNAWAY


def judge(
    model: Model,
    integrator: type[Integrator],
    look: Evaluation,
    iterations: int,
    shortfall: str,
    mc_error: float | None = None,
    precision: float = CLOSE_ENOUGH,
    stalled: bool = False,
) -> Estimate:
    """The estimate at the look's point.

    Args:
        shortfall: what to say if it is not at a maximum although the model may have one.
        mc_error: the method's measure of its own noise; without one, the look measures how far it is out.
        precision: the Monte Carlo error that the user allowed, if that is more than CLOSE_ENOUGH.
        stalled: whether the method stopped because it had ceased to gain.
    """
    space, point, coordinates = model.space, look.parameters, integrator.coordinates(model)
    # A correlation that no row informs has no score at all. One that the likelihood has levelled off along has little.
    informed = torch.full_like(space.values(point), torch.inf)
    if look.rough is not None:
        by_scores = model.observations.total_weight() >= FEW_GROUPS
        informed = coordinates.of_theta((look.rough if by_scores else look.information).diagonal().abs())
    unidentified, boundary = informed == 0, ((informed > 0) & (informed < 1 / BOUNDLESS)) | space.at_limit(point)
    vanished = space.vanished(point, coordinates.of_theta(look.information.diagonal()))
    unidentified, boundary = unidentified & ~vanished, boundary & ~vanished
    found = Distance.of(look, free := coordinates.free(unidentified | boundary | vanished))
    may_be_singular, at_first = model.prior is None and space.n_theta > 0, free
    if is_singular := may_be_singular and _is_near_singular(coordinates, look, found, mc_error, stalled):
        boundary |= space.near_singularity(point) & ~unidentified
        found = Distance.of(look, free := coordinates.free(unidentified | boundary | vanished))
    noise = max(2 * found.error if mc_error is None else mc_error, found.error / 2)
    settled = noise <= max(precision, CLOSE_ENOUGH) and _is_close(coordinates, look, found, mc_error)
    covariance, flat = found.covariance, found.flat
    along = (
        covariance_along(model, integrator, look, at_first if is_singular else None, free) if boundary.any() else None
    )
    if along is not None:
        covariance, flat = along[0], flat[:, :0]
    elif covariance is None and look.rough is not None:
        covariance, flat = look.rough.invert(free)
    elif not stalled and mc_error is None:  # On the way up, the observed information need not be positive definite.
        flat = flat[:, :0]
    first = model.basis.to_user.shape[0]
    flags = {"unidentified": unidentified.nonzero()[:, 0] + first, "boundary": boundary.nonzero()[:, 0] + first}
    if flat.numel() and not boundary.any():
        to_user = coordinates.to_user(point)
        moved = (to_user @ (flat / flat.norm(dim=0))).square().sum(1)
        flags["ridge"] = _largest(moved / to_user.squared_row_lengths().clamp(min=1e-300))
    elif model.prior is None and not (
        boundary.any() or (_has_arrived(model, look, found) and not space.has_curved_ridges)
    ):
        flags["ridge"] = _ill_determined(coordinates, look, found, free, settled) + first
    named = {kind: places.tolist() for kind, places in flags.items() if len(places)}
    if mc_error is None and found.covariance is not None:
        mc_error = 0.0 if look.is_exact and found.size < ARRIVED else math.hypot(found.size, found.error)
    elif mc_error is None and covariance is not None:
        mc_error = largest(((covariance @ look.score).abs() / covariance.variances().sqrt()).nan_to_num())
    notes = [caveat] if (caveat := look.information.caveat) and covariance is not None else []
    if (
        along is None
        and found.covariance is not None
        and (error := look.information.error_of_standard_errors(found.covariance)) > ROUGH
    ):
        notes.append(f"The standard errors have Monte Carlo errors of their own, of up to about {error:.0%}.")
    if vanished.any():
        point = point.with_sigma_of(space.at(space.values(point) * ~vanished))
    estimate = Estimate(
        parameters=model.basis.reported(point),
        space=replace(space, n_coefficients=first, n_thresholds=model.basis.n_thresholds[0]),
        covariance=None,
        se_kind="outer_product" if (found.covariance or along) is None and covariance is not None else "observed",
        loglik=look.loglik * model.unit,
        loglik_mc_se=look.loglik_se * model.unit,
        converged=settled and not named and model.basis.divergence is None,
        iterations=iterations,
        mc_error=mc_error,
        flags=named,
        shortfall=None if settled or {"boundary", "ridge"} & set(named) else shortfall,
        notes=notes,
        _gain_left=0.0 if found.covariance is None or named else float(look.score @ found.step) / 2,
        _integrator=integrator,
        _point_of_errors=along and along[1],
    )
    return estimate if covariance is None else estimate._with_covariance(covariance, coordinates)


def _is_close(coordinates: Coordinates, look: Evaluation, found: Distance, mc_error: float | None) -> bool:
    allowed = CLOSE_ENOUGH + SIGNIFICANT * math.hypot(found.error, mc_error or 0.0)
    return found.covariance is not None and found.size <= allowed and _stays_inside(coordinates, look, found)


def _stays_inside(coordinates: Coordinates, look: Evaluation, found: Distance) -> bool:
    """Near the boundary a step may be short in standard errors and still leave the positive definite matrices."""
    return coordinates.is_safe(look.parameters, coordinates.stepped(look.parameters, found.step)[0])


def _is_near_singular(
    coordinates: Coordinates, look: Evaluation, found: Distance, mc_error: float | None, stalled: bool
) -> bool:
    """Whether sigma is nearly singular with no maximum in sight."""
    model = coordinates.model
    if model.space.least_eigenvalue(look.parameters) >= NEARLY_SINGULAR or _is_held_off_by_points(model, look, found):
        return False
    if (
        found.covariance is None
        or model.space.is_singular(look.parameters)
        or not _stays_inside(coordinates, look, found)
    ):
        return True
    is_there = _has_arrived(model, look, found) if look.is_exact else _is_close(coordinates, look, found, mc_error)
    return (stalled or mc_error is not None) and not is_there


def _is_held_off_by_points(model: Model, look: Evaluation, found: Distance) -> bool:
    """Outcomes that are seen exactly may correlate at 0.9999, and yet tell sigma to a small share of itself."""
    if not model.has_points or found.covariance is None or found.size > CLOSE_ENOUGH + SIGNIFICANT * found.error:
        return False
    k, root = model.space.n_coefficients, square_root(model.space.metric(look.parameters))
    return bool(torch.linalg.eigvalsh(root.T @ found.covariance.dense()[k:, k:] @ root)[-1] < WELL_KNOWN**2)


def _has_arrived(model: Model, look: Evaluation, found: Distance) -> bool:
    if not look.is_exact or found.covariance is None:
        return False
    return largest(found.step.abs()) < ARRIVED * model.space.least_eigenvalue(look.parameters) ** 0.5


def _ill_determined(
    coordinates: Coordinates, look: Evaluation, found: Distance, free: Tensor | None, settled: bool
) -> Tensor:
    """The places in theta of a ridge, if it has one.

    The data do not determine a correlation whose standard error is above 1, nor a variance whose is above itself. Half
    of that is enough to explain why a fit did not settle.
    """
    model, point = coordinates.model, look.parameters
    is_variance, to_user = model.space.are_variances(), coordinates.to_user(point)
    covariances: list[tuple[Root | None, float]] = [(found.covariance, 1)]
    # Just off a curved ridge the observed information shows a curvature that the scores know is not there.
    if look.rough is not None and (found.covariance is None or is_variance.any()):
        covariances.append((look.rough.invert(free)[0], BENEFIT_OF_DOUBT))
    for covariance, doubt in covariances:
        if covariance is not None and model.space.n_theta:
            variances = covariance.mapped(to_user).variances()[-model.space.n_theta :] / doubt
            variances = variances * model.space.sensitivities(point).square()
            limit = torch.where(is_variance, 1.0 if settled else 0.25, 1.0)
            if (variances > limit).any() or has_run_away(model, point):
                return _largest(variances)
    return is_variance.long()[:0]


def _largest(shares: Tensor) -> Tensor:
    """The places of those that are sizeable, the largest first."""
    sizes, order = shares.sort(descending=True, stable=True)
    return order[sizes >= sizes[0] / 10]
