"""How a search ends: with its own last pass where that will do, and else with a fresh look at the estimate."""

from dataclasses import dataclass, replace

from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Parameters
from torchprobit.samplers import Sampler
from torchprobit.training.looking import CLOSE_ENOUGH, Distance, Looker
from torchprobit.training.particles import FIRST_PARTICLES, change_of_errors, particles_for
from torchprobit.training.search import Search
from torchprobit.training.trust_region import Step

#: In latent units. After a shorter Newton step an exact fit is out by the square of this, and its standard errors by
#: this share of themselves, so another pass is not worth its cost. The second distance will do where a pass takes
#: seconds: with so many cells, or so many rows times pairs of parameters.
LAST_DISTANCE, LAST_DISTANCE_IF_SLOW, MANY_CELLS, MANY_PRODUCTS = 1e-5, 1e-4, 2**20, 2**33
#: With no more cells than this, a look at the estimate itself is cheap, so it is never spared or stinted.
FEW_CELLS = 2**12


@dataclass(frozen=True)
class Ending:
    """Of a search with this sampler, and with the settings of `Accelerated`."""

    state: Search
    sampler: Sampler
    precision: float
    max_particles: int

    @property
    def looker(self) -> Looker:
        return Looker(self.state.working, self.state.integrator, self.precision, self.state.generator)

    @property
    def most_particles(self) -> tuple[int, int]:
        """For the score, and for the information."""
        most = self.state.integrator.information_particles(self.state.working, self.sampler)[1]
        return self.max_particles, min(self.max_particles, most)

    @property
    def may_spare_the_look(self) -> bool:
        """Whether the search's own passes are what a look would be, with their log-likelihood and its error."""
        return self.sampler._algorithm == "ghk" and self.state.integrator.gives_errors

    def particles_for_errors(self, here: Evaluation, step: Step) -> int | None:
        """Those of an information for the standard errors at the step's end; None if that of `here` will do."""
        model, count = self.state.working, self.state.for_information
        if here.observed is None or here.observed.is_provisional or not (covariance := Distance.of(here).covariance):
            return count
        error = here.observed.error_of_standard_errors(covariance)
        needed = particles_for(self.precision, error, count, self.most_particles[1], fewest=count)
        is_near = change_of_errors(model, here, step) <= max(self.precision / 2, error)
        return None if is_near and needed <= count and model.total_cells() > FEW_CELLS else needed

    def look(self, point: Parameters) -> Evaluation:
        """With as much of the last pass as will do."""
        state, here, step = self.state, self.state.here, self.state.step
        n_particles = max(FIRST_PARTICLES, state.for_information)
        if here is None or here.observed is None:
            return self.looker.look(point, range(n_particles, self.max_particles), here.rough if here else None)
        if not (here.moved or here.observed.is_provisional) and are_equal(state, here.parameters, point):
            return self.looker.with_close_loglik(here, state.n_particles)
        if state.is_exact and step and has_arrived(state, step) and are_equal(state, step.parameters, point):
            return self._predicted(here, step)
        if point is state.point and state.stop in ("precise", "particles") and step is not None:
            return self._after_the_last_step(here, step)
        n_particles = state.n_particles if state.integrator.measures_noise else n_particles
        most = n_particles if state.stop == "stalled" else self.max_particles
        return self.looker.look(point, range(n_particles, most), here.observed)

    def _after_the_last_step(self, here: Evaluation, step: Step) -> Evaluation:
        looker, drawn, predicted = self.looker, self.state.drawn_with, self._predicted(here, step)
        n_particles = particles_for(CLOSE_ENOUGH / 2, step.error, self.state.n_particles, self.state.n_particles)
        if self.state.working.total_cells() <= FEW_CELLS:  # The errors are then as precise as the estimates.
            n_particles = max(n_particles, min(drawn, self.most_particles[1]))
        if (needed := self.particles_for_errors(here, step)) is not None:
            look = looker.look(step.parameters, range(max(n_particles, needed), self.max_particles), here.observed)
            is_closer = self.sampler._algorithm is not None and predicted.loglik_se < look.loglik_se
            return replace(look, loglik=predicted.loglik, loglik_se=predicted.loglik_se) if is_closer else look
        if not self.may_spare_the_look:
            return looker.look_with_information_of(here, step, n_particles)
        is_close = looker.loglik_particles(here, drawn) <= drawn
        return predicted if is_close else looker.with_close_loglik(predicted, drawn)

    def _predicted(self, here: Evaluation, step: Step) -> Evaluation:
        """What a pass would find at the end of a short step. Noise that seemed a gain is as large a loss."""
        log_prior = self.state.working.log_prior(step.parameters)
        loglik = here.value + step.gain - 2 * step.noise_gain - log_prior
        return replace(here, parameters=step.parameters, score=here.score * 0, loglik=loglik, log_prior=log_prior)


def has_arrived(state: Search, step: Step) -> bool:
    """Of an exact fit."""
    model = state.working
    is_slow = model.total_cells() >= MANY_CELLS or model.total_groups() * len(model.space) ** 2 >= MANY_PRODUCTS
    return step.is_whole and step.distance < (LAST_DISTANCE_IF_SLOW if is_slow else LAST_DISTANCE)


def are_equal(state: Search, one: Parameters, other: Parameters) -> bool:
    if not one.locations().equal(other.locations()):
        return False
    if one.theta is None or other.theta is None:
        return one.sigma.equal(other.sigma)
    return state.space.values(one).equal(state.space.values(other))
