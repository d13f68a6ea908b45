"""Further maxima near a fit: with some parameters held, or along a singular boundary."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchprobit.inference.e_step import Integrator
from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.model.penalty import Penalty
from torchprobit.samplers import GHK
from torchprobit.training.boundary import OFF_THE_BOUNDARY
from torchprobit.training.final_evaluation import FinalEvaluator
from torchprobit.training.search import Search
from torchprobit.training.verdict import has_run_away

#: A guard on the steps of a refit.
MAX_STEPS = 100
#: With fixed random numbers the steps usually settle within this many. After that a looser rule ends the refit.
SETTLING_STEPS = 12
#: A refit ends when its next step predicts a smaller gain than this: without particles, and with them. Both are far
#: below what a likelihood ratio test would notice.
EXACT_GAIN, NOISY_GAIN = 1e-7, 1e-3
#: The barriers with which a boundary is approached, one after the other. Each costs about that much log-likelihood.
BARRIERS = 1e-2, 1e-4
#: The particles of a fit under independence, whose integrals are easy, and the error that its log-likelihood aims at.
NULL_PARTICLES, NULL_ERROR = 64, 0.1
#: The stiffness of the penalty for each unit of weight. A correlation then stays within about a millionth of zero.
NULL_STIFFNESS = 1e6


@dataclass(frozen=True)
class Refit:
    """Where a refit ended.

    Attributes:
        here: the last evaluation.
        gain, is_reached: the log-likelihood left to gain, and whether that is negligible.
        error: the largest Monte Carlo error of a parameter, in standard errors.
    """

    current: Evaluation
    gain: float
    is_reached: bool
    error: float


@dataclass(frozen=True)
class Maximiser:
    """Maximises a model from a given start, by the same search as the main fit.

    Every pass has the same random numbers, so the difference of two maxima has far less noise than either. A search
    also ends when its next step predicts less than `enough`, or at a point for which `until` is true.
    """

    integrator: type[Integrator]
    n_particles: int = 0
    seed: int = 0
    enough: float = 0.0

    def rows_of(self, model: Model) -> Model:
        return model.condensed(self.integrator.is_exact)

    def generator(self, model: Model) -> torch.Generator:
        return torch.Generator(model.observations.weights.device).manual_seed(
            self.seed + model.observations.shards.rank
        )

    def __call__(self, model: Model, start: Parameters, until: Callable[[Parameters], bool] | None = None) -> Refit:
        generator = self.generator(model)
        search = Search(
            observations=model.observations,
            space=model.space,
            parameters=start,
            generator=generator,
            model=model,
            working=model,
            integrator=self.integrator,
            seed=generator.initial_seed(),
            point=start,
            second_start=None,
            n_particles=self.n_particles,
        )
        for search.iteration in range(1, MAX_STEPS + 1):
            generator.manual_seed(search.seed)
            search.consider(search.evaluate_point(GHK()))
            step = search.propose()
            # With the same random numbers the steps soon settle, unless the integrand is too rough for that.
            is_early = search.iteration < SETTLING_STEPS
            enough = EXACT_GAIN if search.is_exact and is_early else NOISY_GAIN + step.noise_gain * (not is_early)
            is_reached = step.gain < max(enough, self.enough)
            assert search.current is not None
            if is_reached or has_run_away(model, step.parameters) or (until and until(search.current.parameters)):
                break
        assert search.current is not None
        return Refit(search.current, step.gain * is_reached, is_reached, step.error)


def along_the_boundary(model: Model, integrator: type[Integrator], point: Parameters) -> Parameters:
    """The maximum of an exact fit along a singular boundary, by barriers that shrink.

    Plain steps must keep sigma positive definite, and so stick close to that boundary, short of the maximum.
    """
    point = model.toward_independence(point, OFF_THE_BOUNDARY)
    for barrier in BARRIERS:
        point = Maximiser(integrator)(replace(model, barrier=barrier), point).current.parameters
    return point


def null_loglik(model: Model, integrator: type[Integrator], point: Parameters, seed: int) -> float | None:
    """The maximised log-likelihood under independence, in the user's weights; None if no maximum was found."""
    maximiser = Maximiser(integrator, NULL_PARTICLES, seed)
    null = model.response.null_theta(model.space, point)
    (places,) = null.isfinite().nonzero().T
    start = model.toward_independence(point, 1)
    stiffness = NULL_STIFFNESS * model.observations.total_weight().expand(len(places))
    held = replace(
        maximiser.rows_of(model), penalty=Penalty(places + model.basis.to_user.shape[0], null[places], stiffness)
    )
    if not model.response.is_coordinatewise:  # The fit's coefficients may be on a very different scale.
        start = start.with_locations(start.locations() * 0)
    if not (refit := maximiser(held, start)).is_reached:
        return None
    evaluator = FinalEvaluator(held, integrator, 2 * NULL_ERROR, maximiser.generator(held))
    return (evaluator.with_precise_loglik(refit.current, NULL_PARTICLES).loglik + refit.gain) * model.unit
