"""The paper's Algorithm 2, Monte Carlo EM and then variance reduction; and stochastic approximation EM."""

import math
from typing import Any

from torchprobit.errors import choose, require_between, require_count, require_particles
from torchprobit.inference.coordinates import Coordinates
from torchprobit.model import Parameters
from torchprobit.options import option
from torchprobit.training.em import EM, LOCATION_PARTICLES, EMState, Expectation
from torchprobit.training.method import Components, State
from torchprobit.training.search import FIRST_RADIUS
from torchprobit.training.stopping import only_noise_remains
from torchprobit.training.trust_region import SIGNIFICANT, propose


class _Default(int):
    """A count that the caller did not give."""


#: The defaults in the signature. They are marked, so that an acceleration can replace them.
MIN_ITERATIONS, REDUCTION_ITERATIONS = _Default(25), _Default(40)
#: For each acceleration, the default `min_iterations` and `reduction_iterations`. Newton's steps need far fewer.
USUAL_ITERATIONS = {"none": (25, 40), "louis": (3, 10)}
#: Newton's step takes Louis's information from this many particles over all rows, since its noise averages over them.
NEWTON_PARTICLES = 2**16
#: Newton's first steps are long, so they take a quarter of the particles, or at least this many. That saves most of the
#: first draw.
NEWTON_FIRST_PARTICLES = 256
#: With less log-likelihood than this left to gain, no combination of the parameters is a quarter of its standard error
#: from the maximum.
NEGLIGIBLE_GAIN = 0.03
#: With points, the search has also settled when the log-likelihood moves by less than this over this many iterations.
STILL, STILL_ITERATIONS = 1e-3, 10
#: A fall in the running log-likelihood of more than this is taken as real. Its random numbers are fixed, so its noise
#: is far less.
SETBACK = 1.0
#: Stochastic approximation's gain stays near 1 for about this many iterations, so that a slow EM is not frozen early.
GAIN_DELAY = 30


class MonteCarloEM(EM):
    """EM until only noise remains, then further iterations that reduce the variance.

    The estimate is then evaluated afresh. The search goes on, if iterations remain, when that finds it short of the
    maximum. It also goes on while more than 0.03 of log-likelihood is left to gain, as long as that keeps falling.

    Args:
        particles: for each row.
        first_particles: the particles grow linearly from this number over `min_iterations`. By default it is all of
            them, or with acceleration a quarter.
        min_iterations, max_iterations: the search takes between these many iterations. Equal values fix its length.
            The first is 25 by default, or 3 with acceleration.
        reduction_iterations: iterations of variance reduction after the search; by default 40, or 10 with acceleration.
        reduction_particles: the particles for each row in those, if not `particles`.
        reduction: `average` lets EM run on and reports the mean of its iterates. `step` is the paper's rule, which
            takes only 1/m of the m-th step and so, where EM is slow, stays near the point it started from.
        acceleration: `none`, or `louis` for Newton's step from the particles' score and observed information.
    """

    def __init__(
        self,
        *,
        particles: int = 2000,
        first_particles: int | None = None,
        min_iterations: int = MIN_ITERATIONS,
        max_iterations: int = 300,
        reduction_iterations: int = REDUCTION_ITERATIONS,
        reduction_particles: int | None = None,
        reduction: str = "average",
        acceleration: str = "none",
    ) -> None:
        usual = choose("acceleration", acceleration, USUAL_ITERATIONS)
        self.particles, self.is_accelerated = particles, acceleration == "louis"
        require_count("particles", particles, least=10)
        fewest = min(particles, max(NEWTON_FIRST_PARTICLES, particles // 4)) if self.is_accelerated else particles
        self.first_particles = fewest if first_particles is None else first_particles
        self.reduction_particles = particles if reduction_particles is None else reduction_particles
        self.min_iterations = usual[0] if isinstance(min_iterations, _Default) else min_iterations
        self.reduction_iterations = usual[1] if isinstance(reduction_iterations, _Default) else reduction_iterations
        for name in ("first_particles", "reduction_particles"):
            require_count(name, getattr(self, name), least=10)
        require_count("min_iterations", self.min_iterations)
        require_count("max_iterations", max_iterations)
        require_count("reduction_iterations", self.reduction_iterations, least=0)
        self.shortest_search = min(self.min_iterations, max_iterations)
        self.longest_search = max_iterations
        self.max_iterations = max_iterations + self.reduction_iterations
        self.runs_on = choose("reduction", reduction, {"average": True, "step": False})

    def begin(self, components: Components, state: State) -> EMState:
        require_particles("particles", max(self.particles, self.first_particles, self.reduction_particles), least=10)
        return super().begin(components, state)

    def advance(self, components: Components, state: EMState) -> None:
        start = state.space.unpack(state.iterates[-1]) if self.runs_on else state.parameters
        expectation = self.e_step(components, state, self._n_particles(state), start)
        reached = self._next(components, state, expectation)
        state.iterates.append(state.space.pack(reached))
        if state.search_ended is None:
            state.parameters = reached
            if state.iteration >= self.longest_search or (
                state.iteration >= self.shortest_search and _has_settled(state)
            ):
                state.search_ended = state.iteration
        else:
            share = 1 / (state.iteration - state.search_ended)
            state.parameters = state.space.unpack(state.space.pack(state.parameters).lerp(state.iterates[-1], share))
        state.finished = state.search_ended == state.iteration - self.reduction_iterations
        if state.finished and state.iteration < self.longest_search and self._is_short(components, state):
            state.finished, state.search_ended = False, None

    def _is_short(self, components: Components, state: EMState) -> bool:
        """Whether the search should go on. EM may be close in every parameter, and still rise along some
        combination.
        """
        estimate = self.conclude(components, state)
        earlier = min((metrics["gain_left"] for metrics in state.history if "gain_left" in metrics), default=math.inf)
        state.metrics["gain_left"] = estimate._gain_left
        return bool(estimate.shortfall) or NEGLIGIBLE_GAIN < estimate._gain_left < earlier

    def _next(self, components: Components, state: EMState, expectation: Expectation) -> Parameters:
        """The M step; or with acceleration Newton's step in a trust region, unless the last one lowered the
        likelihood.
        """
        if not self.is_accelerated:
            return self.m_step(components, state, expectation)
        if state.history and state.metrics["loglik"] < state.history[-1]["loglik"] - SETBACK * state.working.unit:
            state.radius /= 4
            return self.m_step(components, state, expectation)
        assert expectation._slopes is not None
        step = propose(Coordinates(state.working), expectation._slopes, state.radius)
        state.radius = min(2 * step.length, FIRST_RADIUS) if not step.is_full else state.radius
        state.metrics |= {"step": step.size, "mc_error": step.error} if step.is_full else {}
        return state.working.basis.reported(step.parameters)

    def _information_particles(self, state: EMState) -> int:
        if not self.is_accelerated:
            return super()._information_particles(state)
        return max(LOCATION_PARTICLES, NEWTON_PARTICLES // state.working.total_groups())

    def _block_particles(self, n_particles: int) -> int:
        return max(self.particles, self.first_particles)

    def _n_particles(self, state: EMState) -> int:
        if state.search_ended is not None:
            return self.reduction_particles
        progress = min(1, (state.iteration - 1) / max(1, self.shortest_search - 1))
        return round(self.first_particles + progress * (self.particles - self.first_particles))

    def _shortfall(self) -> str:
        return (
            f"It met its limit of {self.longest_search} iterations with {self.particles} particles. Raise "
            f"{option('method.max_iterations')} or {option('method.particles', of=type(self).__name__)}, or use "
            f"{option('method', 'accelerated')}."
        )

    def _idle_settings(self, state: EMState) -> dict[str, str]:
        idle = {"mstep": "an accelerated fit takes an M step only when Newton's fails"} if self.is_accelerated else {}
        if not self.reduction_iterations:
            idle |= dict.fromkeys(
                ["method.reduction", "method.reduction_particles", "method.decay"], "there are no reduction_iterations"
            )
        return idle | super()._idle_settings(state)

    def _effective_settings(self) -> dict[str, Any]:
        return self._settings() | {
            "min_iterations": self.min_iterations,
            "reduction_iterations": self.reduction_iterations,
        }


class SAEM(MonteCarloEM):
    """Stochastic approximation EM (Delyon, Lavielle and Moulines 1999), which needs few particles.

    The search is Monte Carlo EM's. After it, each E step's moments are averaged into the earlier ones with a gain that
    falls, and the estimate is the mean of those iterates.

    Args:
        decay: the m-th gain after the search is (1 + m / 30)^-decay. It is above 1/2 and at most 1.
    """

    default_sampler = "gibbs"

    def __init__(
        self,
        *,
        particles: int = 256,
        min_iterations: int = 25,
        max_iterations: int = 1000,
        reduction_iterations: int = 200,
        decay: float = 0.6,
    ) -> None:
        counts = {"min_iterations": min_iterations, "reduction_iterations": reduction_iterations}
        super().__init__(particles=particles, max_iterations=max_iterations, **counts)  # type: ignore[arg-type]
        require_between("decay", 0.75 if decay == 1 else decay, 0.5, 1)
        self.decay = decay

    def _next(self, components: Components, state: EMState, expectation: Expectation) -> Parameters:
        if state.search_ended is not None:
            gain = (1 + (state.iteration - state.search_ended) / GAIN_DELAY) ** -self.decay
            expectation = expectation.averaged(state.averaged, gain)
        state.averaged, state.metrics["gain"] = expectation.moments, expectation.gain
        return self.m_step(components, state, expectation)


def _has_settled(state: EMState) -> bool:
    """Whether only noise remains. With acceleration the length of Newton's step tells; both of its ends have noise."""
    figures = state.metrics
    if state.working.has_points and len(state.history) >= STILL_ITERATIONS:  # Its steps may have next to no noise.
        logliks = [metrics["loglik"] for metrics in [*state.history[-STILL_ITERATIONS:], figures]]
        if max(logliks) - min(logliks) < STILL * state.working.unit:
            return True
    return figures.get("step", math.inf) < 2 * SIGNIFICANT * figures.get("mc_error", 0) or only_noise_remains(
        state.iterates
    )
