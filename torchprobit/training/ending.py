"""How a search ends: with its last pass where that will do, and otherwise with a fresh evaluation at the estimate."""

from dataclasses import dataclass, replace

from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Parameters
from torchprobit.samplers import Sampler
from torchprobit.training.final_evaluation import CLOSE_ENOUGH, Distance, FinalEvaluator
from torchprobit.training.particles import FIRST_PARTICLES, change_of_errors, particles_for
from torchprobit.training.search import Search
from torchprobit.training.trust_region import Step

#: An exact fit ends after a Newton step shorter than this, in latent units. The estimates are then out by about its
#: square, and the standard errors by about this share of themselves.
LAST_DISTANCE = 1e-5
#: The same where another pass would take seconds.
LAST_DISTANCE_IF_SLOW = 1e-4
#: A pass takes seconds with this many cells.
MANY_CELLS = 2**20
#: It also does with this many rows times pairs of parameters.
MANY_PRODUCTS = 2**33
#: With no more cells than this a fresh evaluation is cheap, so it is always made, with all the particles it needs.
FEW_CELLS = 2**12


@dataclass(frozen=True)
class Ending:
    """The end of a search with this sampler, and with these settings of `Accelerated`."""

    state: Search
    sampler: Sampler
    precision: float
    max_particles: int

    @property
    def evaluator(self) -> FinalEvaluator:
        return FinalEvaluator(self.state.working, self.state.integrator, self.precision, self.state.generator)

    @property
    def most_particles(self) -> tuple[int, int]:
        """The most particles for the score, and the most for the information."""
        most = self.state.integrator.information_particles(self.state.working, self.sampler)[1]
        return self.max_particles, min(self.max_particles, most)

    @property
    def may_skip_final_evaluation(self) -> bool:
        """Whether the search's passes give all that a final evaluation would, including the log-likelihood and its
        error.
        """
        return self.sampler._algorithm == "ghk" and self.state.integrator.gives_errors

    def particles_for_errors(self, current: Evaluation, step: Step) -> int | None:
        """The particles for an information that gives the standard errors at the step's end; None if `current` has
        one.
        """
        model, count = self.state.working, self.state.for_information
        if (
            current.observed is None
            or current.observed.is_provisional
            or not (covariance := Distance.of(current).covariance)
        ):
            return count
        error = current.observed.error_of_standard_errors(covariance)
        needed = particles_for(self.precision, error, count, self.most_particles[1], fewest=count)
        is_near = change_of_errors(model, current, step) <= max(self.precision / 2, error)
        return None if is_near and needed <= count and model.total_cells() > FEW_CELLS else needed

    def final_evaluation(self, point: Parameters) -> Evaluation:
        """The evaluation at the estimate, reusing as much of the last pass as is accurate enough."""
        state, current, step = self.state, self.state.current, self.state.step
        n_particles = max(FIRST_PARTICLES, state.for_information)
        if current is None or current.observed is None:
            return self.evaluator.evaluate(
                point, range(n_particles, self.max_particles), current.rough if current else None
            )
        if not (current.moved or current.observed.is_provisional) and are_equal(state, current.parameters, point):
            return self.evaluator.with_precise_loglik(current, state.n_particles)
        if state.is_exact and step and has_arrived(state, step) and are_equal(state, step.parameters, point):
            return self._predicted(current, step)
        if point is state.point and state.stop in ("precise", "particles") and step is not None:
            return self._after_the_last_step(current, step)
        n_particles = state.n_particles if state.integrator.measures_noise else n_particles
        most = n_particles if state.stop == "stalled" else self.max_particles
        return self.evaluator.evaluate(point, range(n_particles, most), current.observed)

    def _after_the_last_step(self, current: Evaluation, step: Step) -> Evaluation:
        evaluator = self.evaluator
        drawn = self.state.drawn_with
        predicted = self._predicted(current, step)
        n_particles = particles_for(CLOSE_ENOUGH / 2, step.error, self.state.n_particles, self.state.n_particles)
        if self.state.working.total_cells() <= FEW_CELLS:  # The errors are then as precise as the estimates.
            n_particles = max(n_particles, min(drawn, self.most_particles[1]))
        if (needed := self.particles_for_errors(current, step)) is not None:
            evaluation = evaluator.evaluate(
                step.parameters, range(max(n_particles, needed), self.max_particles), current.observed
            )
            is_closer = self.sampler._algorithm is not None and predicted.loglik_se < evaluation.loglik_se
            return (
                replace(evaluation, loglik=predicted.loglik, loglik_se=predicted.loglik_se) if is_closer else evaluation
            )
        if not self.may_skip_final_evaluation:
            return evaluator.evaluate_with_information_of(current, step, n_particles)
        is_close = evaluator.loglik_particles(current, drawn) <= drawn
        return predicted if is_close else evaluator.with_precise_loglik(predicted, drawn)

    def _predicted(self, current: Evaluation, step: Step) -> Evaluation:
        """What a pass would find at the end of a short step, by the quadratic model.

        Noise in the score adds to the predicted gain as much as it takes from the true one, so it is subtracted twice.
        """
        log_prior = self.state.working.log_prior(step.parameters)
        loglik = current.value + step.gain - 2 * step.noise_gain - log_prior
        return replace(current, parameters=step.parameters, score=current.score * 0, loglik=loglik, log_prior=log_prior)


def has_arrived(state: Search, step: Step) -> bool:
    """Whether an exact fit's step is so short that it needs no further pass."""
    model = state.working
    is_slow = model.total_cells() >= MANY_CELLS or model.total_groups() * len(model.space) ** 2 >= MANY_PRODUCTS
    return step.is_full and step.distance < (LAST_DISTANCE_IF_SLOW if is_slow else LAST_DISTANCE)


def are_equal(state: Search, one: Parameters, other: Parameters) -> bool:
    if not one.locations().equal(other.locations()):
        return False
    if one.theta is None or other.theta is None:
        return one.sigma.equal(other.sigma)
    return state.space.values(one).equal(state.space.values(other))
