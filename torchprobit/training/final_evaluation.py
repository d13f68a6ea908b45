"""The evaluation at an estimate, with as many particles as its score, information and log-likelihood need."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator, Wanted
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.information import Information
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.blocks import Root
from torchprobit.samplers import GHK
from torchprobit.training.particles import ERROR_RATE, particles_for
from torchprobit.training.trust_region import Step, largest

#: An estimate within this many standard errors of the maximum, beyond the evaluation's noise, is at it. That costs
#: 0.005 of log-likelihood for each parameter.
CLOSE_ENOUGH = 0.1
#: The final log-likelihood may take this many cells times particles, this many particles for each row, or twice the
#: particles of the evaluation, whichever is most. They bound its time.
LIKELIHOOD_COORDINATES, LIKELIHOOD_PARTICLES = 2**23, 256
#: An integrator that measures its noise takes as many particles as its `final_budget` allows, up to this.
FINAL_PARTICLES = 4096
#: With fewer particles than this, noise alone may make an information indefinite, so it is taken again.
INDEFINITE_PARTICLES = 256
#: The most particles for one row's log-likelihood, which binds only in tiny tables.
MOST_LIKELIHOOD_PARTICLES = 2**16
#: A guard on the rounds of evaluation, each of which may have eight times the particles of the last.
MAX_EVALUATIONS = 8


@dataclass(frozen=True)
class Distance:
    """How far the maximum is from an evaluation, in standard errors.

    Attributes:
        covariance: the inverse of the observed information; None, with infinite distances, if it has none.
        flat: `[D, n]`, the directions along which that information is not positive.
        step: `[D]`, Newton's step.
        size, error: its longest coordinate, and its largest Monte Carlo error.
    """

    covariance: Root | None
    flat: Tensor
    step: Tensor
    size: float
    error: float

    @classmethod
    def of(cls, evaluation: Evaluation, free: Tensor | None = None) -> "Distance":
        """With only the coordinates marked in `free` `[D]` moving; by default, those that some row informs."""
        assert evaluation.observed is not None
        free = evaluation.rough.diagonal() > 0 if free is None and evaluation.rough is not None else free
        covariance, flat = evaluation.observed.invert(free)
        if covariance is None:
            return cls(None, flat, evaluation.score, math.inf, math.inf)
        step = covariance @ evaluation.score
        se = covariance.variances().sqrt()
        errors, _ = evaluation.step_errors(covariance.__matmul__)
        return cls(covariance, flat, step, largest((step.abs() / se)[se > 0]), largest((errors / se)[se > 0]))


@dataclass(frozen=True)
class FinalEvaluator:
    """Makes the final evaluation. It always draws by the default sampler, whichever the fit used.

    Attributes:
        precision: the relative Monte Carlo error allowed in the standard errors.
        distance_error: how closely the distance from the maximum is measured, in standard errors.
    """

    model: Model
    integrator: type[Integrator]
    precision: float
    generator: torch.Generator
    distance_error: float = CLOSE_ENOUGH / 2

    @property
    def coordinates(self) -> Coordinates:
        return self.integrator.coordinates(self.model)

    def evaluate(self, point: Parameters, particles: range, last: Information | None = None) -> Evaluation:
        """Evaluate with as many of the `particles` as are needed, unless fewer already show that the maximum is far."""
        n_particles = particles.start
        most = min(particles.stop, self.integrator.information_particles(self.model, GHK())[1])
        may_be_noise = last is not None and not (self.integrator.is_exact or self.integrator.measures_noise)
        kept: Evaluation | None = None  # An evaluation whose information is good enough, though its score may not be.
        for _ in range(MAX_EVALUATIONS):
            if kept is None:
                evaluation = self._evaluate(point, n_particles, Wanted(information=most, for_errors=True, last=last))
            else:
                evaluation = self._evaluate(point, n_particles, Wanted(keeps_information=True)).with_information_of(
                    kept, 0.0
                )
            found = Distance.of(evaluation)
            last = evaluation.information
            wanted = n_particles
            if found.covariance is not None and found.size <= CLOSE_ENOUGH + 10 * found.error:
                error = last.error_of_standard_errors(found.covariance)
                for_errors = particles_for(self.precision, error, n_particles, most)
                wanted = max(particles_for(self.distance_error, found.error, n_particles, particles.stop), for_errors)
                kept = kept or (evaluation if for_errors <= n_particles and not last.is_provisional else None)
            elif found.covariance is None and may_be_noise:
                wanted = min(4 * n_particles, most, INDEFINITE_PARTICLES)
            if wanted <= n_particles and not last.is_provisional:
                break
            n_particles = max(n_particles, wanted)
        return self.with_precise_loglik(evaluation, n_particles)

    def evaluate_with_information_of(self, current: Evaluation, step: Step, n_particles: int) -> Evaluation:
        """Evaluate at the end of a step that is too short to change the information."""
        evaluation = self._evaluate(step.parameters, n_particles, Wanted(keeps_information=True))
        return self.with_precise_loglik(evaluation.with_information_of(current, step.distance), n_particles)

    def _evaluate(self, point: Parameters, n_particles: int, wanted: Wanted) -> Evaluation:
        if self.integrator.measures_noise:
            affordable = max(1, min(self.integrator.final_budget / self.model.total_cells(), FINAL_PARTICLES))
            n_particles = max(n_particles, 2 ** int(math.log2(affordable)))
        return evaluate(self.model, point, self.integrator(GHK(), n_particles, self.generator), wanted)

    def loglik_particles(self, evaluation: Evaluation, n_particles: int) -> int:
        """The particles for a log-likelihood within half of `precision`, as far as that is cheap.

        The evaluation was made with `n_particles`.
        """
        cheap = max(LIKELIHOOD_COORDINATES / self.model.total_cells() / 2, LIKELIHOOD_PARTICLES)
        growth = (
            (2 * evaluation.loglik_se / self.precision) ** (1 / ERROR_RATE) if evaluation.loglik_se > 0 else math.inf
        )
        return 2 ** math.ceil(math.log2(min(max(1, n_particles * growth), cheap, MOST_LIKELIHOOD_PARTICLES)))

    def with_precise_loglik(self, evaluation: Evaluation, n_particles: int) -> Evaluation:
        """The evaluation, which had `n_particles`, with a fresh and more precise log-likelihood."""
        if self.integrator.is_exact or self.integrator.measures_noise:
            return evaluation
        n_particles = max(2 * n_particles, self.loglik_particles(evaluation, n_particles))
        loglik, loglik_se = log_likelihood(self.model, evaluation.parameters, n_particles, self.generator)
        return replace(evaluation, loglik=loglik, loglik_se=loglik_se)
