"""The verdict on an estimate, the same for every method: a fresh look at the score and the curvature there.

The estimate is at the maximum if the information is positive definite and Newton's step from it is short.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.inference import degeneracy
from torchprobit.inference.degeneracy import invert
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.integrators import MonteCarlo
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.samplers import GHK
from torchprobit.training.method import Estimate
from torchprobit.training.particles import ERROR_RATE, most_for_information, particles_for
from torchprobit.training.trust_region import SIGNIFICANT, is_safe, largest

#: An estimate within this many standard errors of the maximum, apart from the noise of the look, is at it.
CLOSE_ENOUGH = 0.1
#: Standard errors with a larger share of noise get a note.
ROUGH = 0.05
#: An exact Newton step this short, in working coordinates, shows a maximum however flat it is.
ARRIVED = 1e-4
#: In a model that is not quite true the scores' outer product may understate the information by this factor.
BENEFIT_OF_DOUBT = 4
#: The log-likelihood may take this many particle coordinates, this many particles, or twice those of the look.
LIKELIHOOD_COORDINATES, LIKELIHOOD_PARTICLES = 2**23, 256


@dataclass(frozen=True)
class Distance:
    """How far a look finds the maximum, in standard errors, on the coordinates that are `free` `[D]`.

    Attributes:
        covariance: the inverse of the observed information; None, with infinite distances, if it has none.
        step: `[D]`, Newton's.
        size, error: its longest coordinate, and its largest Monte Carlo error.
    """

    covariance: Tensor | None
    step: Tensor
    size: float
    error: float

    @classmethod
    def of(cls, look: Evaluation, free: Tensor) -> "Distance":
        assert look.observed is not None
        if (covariance := invert(look.observed, free)[0]) is None:
            return cls(None, look.score, math.inf, math.inf)
        step, se = covariance @ look.score, covariance.diagonal().sqrt()
        return cls(covariance, step, largest((step.abs() / se)[free]), largest((look.errors(covariance) / se)[free]))


def look_closely(
    model: Model,
    point: Parameters,
    precision: float,
    particles: range,
    generator: torch.Generator,
    distance_error: float = CLOSE_ENOUGH / 2,
) -> Evaluation:
    """A look by GHK, with as many of the `particles` as it needs, unless fewer show that the maximum is far.

    It measures the distance to within `distance_error` standard errors, and those to within `precision` of themselves.
    """
    n_particles = particles.start
    most = min(particles.stop, most_for_information(model.observations.total_rows()))
    while True:
        look = evaluate(model, point, MonteCarlo(GHK(), n_particles, generator), most)
        found = Distance.of(look, look.outer_product.diagonal() > 0)
        wanted = particles_for(distance_error, found.error, n_particles, particles.stop)
        if found.covariance is not None:
            error = look.error_of_standard_errors(found.covariance)
            wanted = max(wanted, particles_for(precision, error, n_particles, most))
        if wanted <= n_particles or found.covariance is None or found.size > CLOSE_ENOUGH + 10 * found.error:
            break
        n_particles = wanted
    return with_close_loglik(model, look, precision, n_particles, generator)


def with_close_loglik(
    model: Model, look: Evaluation, precision: float, n_particles: int, generator: torch.Generator
) -> Evaluation:
    """The look of `n_particles`, with a log-likelihood that is within half of `precision` as far as that is cheap."""
    if look.is_exact:
        return look
    observations = model.observations
    cheap = LIKELIHOOD_COORDINATES / (observations.total_rows() * model.space.n_outcomes)
    wanted = n_particles * (2 * look.loglik_se / precision) ** (1 / ERROR_RATE) if look.loglik_se > 0 else math.inf
    n_particles = 2 ** math.ceil(
        math.log2(min(max(2 * n_particles, min(wanted, max(cheap / 2, LIKELIHOOD_PARTICLES))), 2**16))
    )
    loglik, loglik_se = log_likelihood(model, look.parameters, n_particles, generator)
    return replace(look, loglik=loglik, loglik_se=loglik_se)


def judge(
    model: Model,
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
    space, point, k = model.space, look.parameters, model.space.n_coefficients
    # A correlation that no row informs has no score at all. One that the likelihood has levelled off along has little.
    informed = look.outer_product.diagonal().clone()
    informed[:k] = torch.inf
    unidentified, boundary = informed == 0, (informed > 0) & (informed < 1 / degeneracy.BOUNDLESS)
    boundary[k:] |= space.at_limit(point)
    found = Distance.of(look, ~unidentified & ~boundary)
    if model.prior is None and len(space) > k and _is_near_singular(model, look, found, mc_error, stalled):
        boundary[k:] |= degeneracy.at_boundary(point, space) & ~unidentified[k:]
        found = Distance.of(look, ~unidentified & ~boundary)
    free = ~unidentified & ~boundary
    settled = max(2 * found.error if mc_error is None else mc_error, found.error / 2) <= max(
        precision, CLOSE_ENOUGH
    ) and _is_close(model, look, found, mc_error)
    covariance, flat = (found.covariance, None) if found.covariance is not None else invert(look.outer_product, free)
    shares = {"unidentified": unidentified.double(), "boundary": boundary.double()}
    if not boundary.any():
        shares["ridge"] = _ridge(model, look, found, free, settled, flat if covariance is None else None)
    flags = {kind: _involved(model, share) for kind, share in shares.items() if share.any()}
    if mc_error is None and found.covariance is not None:
        mc_error = 0.0 if look.is_exact and found.size < ARRIVED else math.hypot(found.size, found.error)
    elif mc_error is None and covariance is not None:
        mc_error = largest(((covariance @ look.score).abs() / covariance.diagonal().sqrt())[free])
    forward, notes = model.forward, []
    if found.covariance is not None and (error := look.error_of_standard_errors(found.covariance)) > ROUGH:
        notes.append(f"The standard errors have Monte Carlo errors of their own, of up to about {error:.0%}.")
    return Estimate(
        parameters=model.basis.reported(point),
        space=replace(space, n_coefficients=model.basis.to_user.shape[0], n_thresholds=model.basis.n_thresholds[0]),
        covariance=None if covariance is None else forward @ covariance @ forward.T / model.unit,
        se_kind="outer_product" if found.covariance is None and covariance is not None else "observed",
        loglik=look.loglik * model.unit,
        loglik_mc_se=look.loglik_se * model.unit,
        converged=settled and not flags and model.basis.divergence is None,
        iterations=iterations,
        mc_error=mc_error,
        flags=flags,
        shortfall=None if settled or {"boundary", "ridge"} & set(flags) else shortfall,
        notes=notes,
        working_covariance=covariance,
    )


def _is_close(model: Model, look: Evaluation, found: Distance, mc_error: float | None) -> bool:
    allowed = CLOSE_ENOUGH + SIGNIFICANT * math.hypot(found.error, mc_error or 0.0)
    return found.covariance is not None and found.size <= allowed and _stays_inside(model, look, found)


def _stays_inside(model: Model, look: Evaluation, found: Distance) -> bool:
    """Near the boundary a step may be short in standard errors and still leave the positive definite matrices."""
    space = model.space
    return is_safe(model, look.parameters, space.unpack(space.pack(look.parameters) + found.step))


def _is_near_singular(model: Model, look: Evaluation, found: Distance, mc_error: float | None, stalled: bool) -> bool:
    """Whether sigma is nearly singular with no maximum in sight."""
    if degeneracy.thinnest(look.parameters.sigma) >= degeneracy.NEARLY_SINGULAR:
        return False
    if found.covariance is None or not _stays_inside(model, look, found):
        return True
    return stalled and not (_has_arrived(look, found) if look.is_exact else _is_close(model, look, found, mc_error))


def _has_arrived(look: Evaluation, found: Distance) -> bool:
    room = ARRIVED * degeneracy.thinnest(look.parameters.sigma) ** 0.5
    return look.is_exact and found.covariance is not None and largest(found.step.abs()) < room


def _ridge(model: Model, look: Evaluation, found: Distance, free: Tensor, settled: bool, flat: Tensor | None) -> Tensor:
    """Directions `[D, n]` along which the data determine nothing; n is 0 if there are none."""
    space, point, k = model.space, look.parameters, model.space.n_coefficients
    none = look.score.new_zeros(len(space), 0)
    if flat is not None or _has_arrived(look, found):
        return none if flat is None else flat
    is_variance = space.leading_entries[:, 0] == space.leading_entries[:, 1]
    # Just off a curved ridge the observed information shows a curvature that the scores know is not there.
    by_scores = found.covariance is None or is_variance.any()
    for covariance in found.covariance, invert(BENEFIT_OF_DOUBT * look.outer_product, free)[0] if by_scores else None:
        if covariance is not None:
            # The data do not determine a correlation whose standard error is above 1, nor a variance whose is above
            # itself. Half of that is enough to explain why a fit did not settle.
            vagueness = degeneracy.vagueness(point, space, covariance)
            limit = torch.where(is_variance, 1.0 if settled else 0.25, 1.0)
            if model.prior is None and ((vagueness > limit).any() or degeneracy.has_run_away(point)):
                return torch.cat([vagueness.new_zeros(k), vagueness.sqrt()])[:, None]
    return none


def _involved(model: Model, directions: Tensor) -> list[int]:
    """The user's coordinates with a sizeable share in working directions `[D]` or `[D, n]`, the largest first."""
    forward, directions = model.forward, directions.view(len(directions), -1)
    moved = forward @ (directions / directions.norm(dim=0)) / forward.norm(dim=1, keepdim=True).clamp(min=1e-300)
    size, order = moved.square().sum(1).sort(descending=True, stable=True)
    return order[size >= size[0] / 10].tolist()
