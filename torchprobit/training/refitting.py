"""Further maxima near a fit: with some parameters held, or along a singular boundary."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from torchprobit.inference.e_step import Integrator
from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.model.pull import Pull
from torchprobit.samplers import GHK
from torchprobit.training.boundary import OFF_THE_BOUNDARY
from torchprobit.training.looking import Looker
from torchprobit.training.search import Search
from torchprobit.training.verdict import has_run_away

MAX_STEPS, SETTLING_STEPS = 100, 12
#: A climb ends when its next step promises less, without particles and with them.
EXACT_GAIN, NOISY_GAIN = 1e-7, 1e-3
#: The barriers with which a boundary is approached, one after the other. Each costs about that much log-likelihood.
BARRIERS = 1e-2, 1e-4
#: The particles of a fit under independence, and the error that its log-likelihood aims at.
NULL_PARTICLES, NULL_ERROR = 64, 0.1
#: For each unit of weight. A correlation then stays within about a millionth of zero.
NULL_STIFFNESS = 1e6


@dataclass(frozen=True)
class Summit:
    """Attributes:
    here: the last evaluation.
    gain, is_reached: what is left to the maximum, and whether that is little.
    error: the largest Monte Carlo error of a parameter, in standard errors.
    """

    here: Evaluation
    gain: float
    is_reached: bool
    error: float


@dataclass(frozen=True)
class Climber:
    """Every pass has the same random numbers, so two maxima differ by far less noise than each has.

    A climb also ends when its next step promises less than `enough`, or at a point that it was to go `until`.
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

    def __call__(self, model: Model, start: Parameters, until: Callable[[Parameters], bool] | None = None) -> Summit:
        search = Search(
            observations=model.observations,
            space=model.space,
            parameters=start,
            generator=(generator := self.generator(model)),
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
            assert search.here is not None
            if is_reached or has_run_away(model, step.parameters) or (until and until(search.here.parameters)):
                break
        assert search.here is not None
        return Summit(search.here, step.gain * is_reached, is_reached, step.error)


def along_the_boundary(model: Model, integrator: type[Integrator], point: Parameters) -> Parameters:
    """For an exact fit. Steps that keep sigma positive definite jam close to a singular one, short of the maximum."""
    point = model.toward_independence(point, OFF_THE_BOUNDARY)
    for barrier in BARRIERS:
        point = Climber(integrator)(replace(model, barrier=barrier), point).here.parameters
    return point


def null_loglik(model: Model, integrator: type[Integrator], point: Parameters, seed: int) -> float | None:
    """The highest under the test of independence, in the user's weights; None if no maximum was found."""
    climber, null = Climber(integrator, NULL_PARTICLES, seed), model.response.null_theta(model.space, point)
    (places,), start = null.isfinite().nonzero().T, model.toward_independence(point, 1)
    stiffness = NULL_STIFFNESS * model.observations.total_weight().expand(len(places))
    held = replace(climber.rows_of(model), pull=Pull(places + model.basis.to_user.shape[0], null[places], stiffness))
    if not model.response.is_coordinatewise:  # The fit's coefficients may be on a very different scale.
        start = start.with_locations(start.locations() * 0)
    if not (summit := climber(held, start)).is_reached:
        return None
    looker = Looker(held, integrator, 2 * NULL_ERROR, climber.generator(held))
    return (looker.with_close_loglik(summit.here, NULL_PARTICLES).loglik + summit.gain) * model.unit
