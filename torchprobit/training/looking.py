"""A fresh look at the score, the observed information and the log-likelihood, with as many particles as those need."""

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

#: An estimate within this many standard errors of the maximum, apart from the noise of the look, is at it.
CLOSE_ENOUGH = 0.1
#: The log-likelihood by GHK may take this many particle coordinates, this many particles, or twice those of the look.
LIKELIHOOD_COORDINATES, LIKELIHOOD_PARTICLES = 2**23, 256
#: A look that gives its own log-likelihood takes as many particles as its integrator can afford, up to this.
LOOK_PARTICLES = 4096
#: With fewer particles than this, noise alone may make an information indefinite.
INDEFINITE_PARTICLES = 256
MOST_LIKELIHOOD_PARTICLES, MAX_LOOKS = 2**16, 8


@dataclass(frozen=True)
class Distance:
    """How far a look finds the maximum, in standard errors.

    Attributes:
        covariance: the inverse of the observed information; None, with infinite distances, if it has none.
        flat: `[D, n]`, the directions along which that information is not positive.
        step: `[D]`, Newton's.
        size, error: its longest coordinate, and its largest Monte Carlo error.
    """

    covariance: Root | None
    flat: Tensor
    step: Tensor
    size: float
    error: float

    @classmethod
    def of(cls, look: Evaluation, free: Tensor | None = None) -> "Distance":
        """On the coordinates that are `free` `[D]`; by default, those that some row informs."""
        assert look.observed is not None
        free = look.rough.diagonal() > 0 if free is None and look.rough is not None else free
        covariance, flat = look.observed.invert(free)
        if covariance is None:
            return cls(None, flat, look.score, math.inf, math.inf)
        step, se = covariance @ look.score, covariance.variances().sqrt()
        errors, _ = look.step_errors(covariance.__matmul__)
        return cls(covariance, flat, step, largest((step.abs() / se)[se > 0]), largest((errors / se)[se > 0]))


@dataclass(frozen=True)
class Looker:
    """Whatever the fit's sampler was, particles here are the default one's.

    Attributes:
        precision: the share of themselves that the standard errors may be out by.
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

    def look(self, point: Parameters, particles: range, last: Information | None = None) -> Evaluation:
        """With as many of the `particles` as it needs, unless fewer show that the maximum is far."""
        n_particles = particles.start
        most = min(particles.stop, self.integrator.information_particles(self.model, GHK())[1])
        may_be_noise = last is not None and not (self.integrator.is_exact or self.integrator.measures_noise)
        kept: Evaluation | None = None  # A look whose information will do, though its score may not.
        for _ in range(MAX_LOOKS):
            if kept is None:
                look = self._evaluate(point, n_particles, Wanted(information=most, for_errors=True, last=last))
            else:
                look = self._evaluate(point, n_particles, Wanted(keeps_information=True)).with_information_of(kept, 0.0)
            found, last, wanted = Distance.of(look), look.information, n_particles
            if found.covariance is not None and found.size <= CLOSE_ENOUGH + 10 * found.error:
                error = last.error_of_standard_errors(found.covariance)
                for_errors = particles_for(self.precision, error, n_particles, most)
                wanted = max(particles_for(self.distance_error, found.error, n_particles, particles.stop), for_errors)
                kept = kept or (look if for_errors <= n_particles and not last.is_provisional else None)
            elif found.covariance is None and may_be_noise:
                wanted = min(4 * n_particles, most, INDEFINITE_PARTICLES)
            if wanted <= n_particles and not last.is_provisional:
                break
            n_particles = max(n_particles, wanted)
        return self.with_close_loglik(look, n_particles)

    def look_with_information_of(self, here: Evaluation, step: Step, n_particles: int) -> Evaluation:
        """At the end of a step that is too short to change it."""
        look = self._evaluate(step.parameters, n_particles, Wanted(keeps_information=True))
        return self.with_close_loglik(look.with_information_of(here, step.distance), n_particles)

    def _evaluate(self, point: Parameters, n_particles: int, wanted: Wanted) -> Evaluation:
        if self.integrator.measures_noise:
            affordable = max(1, min(self.integrator.look_cells / self.model.total_cells(), LOOK_PARTICLES))
            n_particles = max(n_particles, 2 ** int(math.log2(affordable)))
        return evaluate(self.model, point, self.integrator(GHK(), n_particles, self.generator), wanted)

    def loglik_particles(self, look: Evaluation, n_particles: int) -> int:
        """For a log-likelihood within half of `precision` as far as that is cheap, given a look of `n_particles`."""
        cheap = max(LIKELIHOOD_COORDINATES / self.model.total_cells() / 2, LIKELIHOOD_PARTICLES)
        growth = (2 * look.loglik_se / self.precision) ** (1 / ERROR_RATE) if look.loglik_se > 0 else math.inf
        return 2 ** math.ceil(math.log2(min(max(1, n_particles * growth), cheap, MOST_LIKELIHOOD_PARTICLES)))

    def with_close_loglik(self, look: Evaluation, n_particles: int) -> Evaluation:
        """The look of `n_particles`, with a fresh and closer log-likelihood."""
        if self.integrator.is_exact or self.integrator.measures_noise:
            return look
        n_particles = max(2 * n_particles, self.loglik_particles(look, n_particles))
        loglik, loglik_se = log_likelihood(self.model, look.parameters, n_particles, self.generator)
        return replace(look, loglik=loglik, loglik_se=loglik_se)
