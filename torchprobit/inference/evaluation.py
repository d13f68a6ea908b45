"""One E step's account of a point: the model's value there, its slope and curvature, and how noisy they are."""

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

#: The groups' Monte Carlo errors are added up in at most so many sets, whose spread measures that of the whole; and in
#: fewer where that would take more numbers than this.
NOISE_SETS, NOISE_NUMBERS = 512, 2**17
FEWEST_NOISE_SETS = 128


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The score and the informations include the prior's, and are in the integrator's coordinates.

    Where the score presses on a bound, it is zero across the bound, and the informations allow no step across.

    Attributes:
        loglik: NaN if the sampler gives no probabilities; `rounding` is the share of it that is error in any case.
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
        """The better of the two."""
        found = self.observed or self.rough
        assert found is not None
        return found

    def with_information_of(self, other: "Evaluation", distance: float) -> "Evaluation":
        return replace(self, rough=self.rough or other.rough, observed=other.observed, moved=other.moved + distance)

    def step_errors(self, solve: Callable[[Tensor], Tensor]) -> tuple[Tensor, float]:
        """The root mean square Monte Carlo error `[D]` of the step that solves for the score, and the gain that noise
        alone would promise.
        """
        steps = solve(torch.cat([self.noise, self.bias[None]]).T)
        return steps.norm(dim=1), float((steps[:, :-1] * self.noise.T).sum() / 2)


def evaluate(model: Model, point: Parameters, integrator: Integrator, wanted: Wanted | None = None) -> Evaluation:
    """By default with the rough information. An exact integrator always gives the observed one."""
    coordinates, total = integrator.coordinates(model), model.observations.total
    wanted = replace(wanted or Wanted(), scores=True, curvature=True, noise=True)
    n_sets = min(
        model.total_groups() * integrator.error_draws,
        NOISE_SETS,
        max(FEWEST_NOISE_SETS, NOISE_NUMBERS // max(1, coordinates.size)),
    )
    score, bias = point.beta.new_zeros(2, coordinates.size)
    noise = score.new_zeros(0 if integrator.is_exact else n_sets, coordinates.size)
    loglik, parts, n_errors, sums = LogLikelihood(model), [], 0, list[Tensor]()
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
    # A squared gap is twice a variance, and each repeated group stands for many.
    scale = 1 if integrator.measures_noise else loglik.groups_per_repeat / 2
    (value, error), score, sums = loglik.value_and_error(), total(score), [*map(total, sums)]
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
        moments=Moments.join([own for own, _ in parts if own is not None]) if wanted.moments else None,
        diagnostics=Diagnostics.join([diagnostics for _, diagnostics in parts]),
    )
    return _held_at_bounds(coordinates, found)


def _held_at_bounds(coordinates: Coordinates, found: Evaluation) -> Evaluation:
    outward = coordinates.outward(found.parameters)
    pressures = (found.score.view(len(outward), 1, outward.shape[1]) @ outward).clamp(min=0)
    if not pressures.any():
        return found
    rough, observed = (each and each.holding(outward * (pressures > 0)) for each in (found.rough, found.observed))
    return replace(found, score=found.score - (outward @ pressures.mT).flatten(), rough=rough, observed=observed)
