"""The result of one pass at a point: the log-likelihood, its score and information, and their Monte Carlo errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator, Wanted, e_step
from torchprobit.inference.information import Information
from torchprobit.inference.likelihood import LogLikelihood
from torchprobit.model import Moments, Parameters
from torchprobit.model.model import Model
from torchprobit.samplers.base import Diagnostics

#: The groups' Monte Carlo errors are added up in at most this many sets, whose spread measures the error of the whole
#: to about 3%.
NOISE_SETS = 512
#: There are fewer sets where they would hold more numbers than this.
NOISE_NUMBERS = 2**17
#: But never fewer than this, which measure it to about 6%.
FEWEST_NOISE_SETS = 128


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The model's value and derivatives at one point, in the integrator's coordinates. They include any prior.

    Where the score points out through a bound, its component across the bound is set to zero, and the informations are
    stiffened so that no step can cross.

    Attributes:
        loglik: NaN if the sampler gives no probabilities; `rounding` is its relative error, apart from noise.
        score: `[D]`.
        rough, observed: a cheap information, such as the scores' outer product, and the true one. One may be absent.
        moved: how far, in latent units, the point is from where the observed information was taken.
        noise: `[n, D]`, whose sum of outer products is the score's Monte Carlo covariance; n is 0 if it is exact.
        bias: `[D]`, of the score, from normalising the weights.
        moments: what an M step needs, if it was asked for.
    """

    parameters: Parameters
    loglik: float
    loglik_se: float
    rounding: float
    log_prior: float = 0.0
    score: Tensor
    rough: Information | None
    observed: Information | None
    moved: float = 0.0
    noise: Tensor
    bias: Tensor
    moments: Moments | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def value(self) -> float:
        return self.loglik + self.log_prior

    @property
    def is_exact(self) -> bool:
        return not len(self.noise)

    @property
    def information(self) -> Information:
        """The observed information if there is one, and otherwise the rough one."""
        found = self.observed or self.rough
        assert found is not None
        return found

    def with_information_of(self, other: "Evaluation", distance: float) -> "Evaluation":
        return replace(self, rough=self.rough or other.rough, observed=other.observed, moved=other.moved + distance)

    def step_errors(self, solve: Callable[[Tensor], Tensor]) -> tuple[Tensor, float]:
        """What noise in the score does to the step `solve(score)`.

        Returns the step's root mean square error `[D]`, and the gain that noise alone would predict.
        """
        steps = solve(torch.cat([self.noise, self.bias[None]]).T)
        return steps.norm(dim=1), float((steps[:, :-1] * self.noise.T).sum() / 2)


def evaluate(model: Model, point: Parameters, integrator: Integrator, wanted: Wanted | None = None) -> Evaluation:
    """Make one pass at this point. By default it takes the rough information; an exact one always takes the
    observed.
    """
    coordinates = integrator.coordinates(model)
    total = model.observations.total
    wanted = replace(wanted or Wanted(), scores=True, curvature=True, noise=True)
    n_sets = min(
        model.total_groups() * integrator.error_draws,
        NOISE_SETS,
        max(FEWEST_NOISE_SETS, NOISE_NUMBERS // max(1, coordinates.size)),
    )
    score, bias = point.beta.new_zeros(2, coordinates.size)
    noise = score.new_zeros(0 if integrator.is_exact else n_sets, coordinates.size)
    loglik = LogLikelihood(model)
    parts = []
    n_errors = 0
    sums = list[Tensor]()
    for block in e_step(model, point, integrator, wanted):
        terms, weights = block.terms, block.weights
        assert block.gaps.scores is not None
        loglik.add(block)
        score += weights @ block.scores.double()
        sums = [*map(torch.add, sums, terms.second_order)] if sums else terms.second_order
        errors = block.gaps.scores * weights[block.repeated, None]
        bias -= block.gaps.log_prob.nan_to_num() @ errors
        if terms.score_errors is not None:
            errors = (terms.score_errors * weights[:, None]).flatten(0, -2)
        sets = torch.arange(n_errors, n_errors := n_errors + len(errors), device=weights.device)
        noise.index_add_(0, sets % n_sets, errors)
        parts.append((terms.moments, terms.diagnostics))
    # The squared gap between two draws is twice a variance, and each repeated group stands for many.
    scale = 1 if integrator.measures_noise else loglik.groups_per_repeat / 2
    value, error = loglik.value_and_error()
    score = total(score)
    sums = [*map(total, sums)]
    if not all(part.isfinite().all() for part in (score, *sums)):
        raise ProbitError("The integrals are not finite: some row is too unlikely to be computed.")
    prior_score, prior_blocks = coordinates.penalty_terms(point) or (0, None)
    score = score + prior_score
    informations = integrator.informations(coordinates, point, sums, score) if sums else (None, None)
    rough, observed = (each and (each if prior_blocks is None else each.plus(prior_blocks)) for each in informations)
    found = Evaluation(
        parameters=point,
        loglik=value,
        loglik_se=math.hypot(error, integrator.rounding * value * integrator.measures_noise),
        rounding=integrator.rounding,
        log_prior=model.log_prior(point),
        score=score,
        rough=rough,
        observed=observed,
        noise=noise if integrator.is_exact else total(noise * math.sqrt(scale)),
        bias=total(scale * bias),
        moments=Moments.join([moments for moments, _ in parts if moments is not None]) if wanted.moments else None,
        diagnostics=Diagnostics.join([diagnostics for _, diagnostics in parts]),
    )
    return _held_at_bounds(coordinates, found)


def _held_at_bounds(coordinates: Coordinates, found: Evaluation) -> Evaluation:
    """Hold the point at any bound through which the score points outward."""
    normals = coordinates.bound_normals(found.parameters)
    multipliers = (found.score.view(len(normals), 1, normals.shape[1]) @ normals).clamp(min=0)
    if not multipliers.any():
        return found
    rough, observed = (each and each.holding(normals * (multipliers > 0)) for each in (found.rough, found.observed))
    return replace(found, score=found.score - (normals @ multipliers.mT).flatten(), rough=rough, observed=observed)
