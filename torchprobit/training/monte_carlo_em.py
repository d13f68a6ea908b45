"""The paper's Algorithm 2: Monte Carlo EM, then variance reduction."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprobit.errors import choose, require_count, require_particles
from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Wanted, moments_of
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.information import DenseInformation
from torchprobit.inference.integrators import Kept, MonteCarlo
from torchprobit.inference.likelihood import running_loglik
from torchprobit.memory import require_memory
from torchprobit.model import Parameters
from torchprobit.model.basis import Basis
from torchprobit.model.model import Model
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.numerics.linalg import solve_scaled
from torchprobit.options import option
from torchprobit.training import verdict
from torchprobit.training.looking import Looker
from torchprobit.training.method import Components, Estimate, Method, State
from torchprobit.training.stopping import only_noise_remains

#: Rows with counts become up to this many lighter ones.
MOST_COPIES = 2000
#: The particles of the look that gives the verdict, and the Monte Carlo error that it aims at, in standard errors.
LOOK_PARTICLES, LOOK_PRECISION = range(256, 8192), 0.01
#: A step for the thresholds needs only a rough curvature.
LOCATION_PARTICLES = 64


@dataclass(kw_only=True)
class EMState(State):
    """Attributes:
    working: the rows that EM runs on, in the user's own coordinates unless those would not do.
    iterates: EM's coordinates `[D]` so far.
    search_ended: the search's last iteration.
    """

    working: Model
    merged: Model
    kept: Kept = field(default_factory=dict)
    iterates: list[Tensor] = field(default_factory=list)
    search_ended: int | None = None


class MonteCarloEM(Method[EMState]):
    """EM until only noise remains, then further iterations that reduce the variance.

    If a fresh look then finds the estimate short of the maximum, and iterations remain, the search goes on.

    Args:
        particles: for each row.
        first_particles: if given, the particles grow linearly from this number over `min_iterations`.
        min_iterations, max_iterations: the search takes between these many iterations. Equal values fix its length.
        reduction_iterations: iterations of variance reduction after the search.
        reduction_particles: the particles for each row in those, if not `particles`.
        reduction: `average` lets EM run on and reports the mean of its iterates. `step` is the paper's rule, which
            takes only 1/m of the m-th step and so, where EM is slow, stays near the point it started from.
    """

    def __init__(
        self,
        *,
        particles: int = 2000,
        first_particles: int | None = None,
        min_iterations: int = 25,
        max_iterations: int = 300,
        reduction_iterations: int = 40,
        reduction_particles: int | None = None,
        reduction: str = "average",
    ) -> None:
        self.particles = particles
        self.first_particles = particles if first_particles is None else first_particles
        self.reduction_particles = particles if reduction_particles is None else reduction_particles
        for name in ("particles", "first_particles", "reduction_particles"):
            require_count(name, getattr(self, name), least=10)
        require_count("min_iterations", min_iterations)
        require_count("max_iterations", max_iterations)
        require_count("reduction_iterations", reduction_iterations, least=0)
        self.shortest_search, self.longest_search = min(min_iterations, max_iterations), max_iterations
        self.reduction_iterations = reduction_iterations
        self.max_iterations = max_iterations + reduction_iterations
        self.runs_on = choose("reduction", reduction, {"average": True, "step": False})

    def begin(self, components: Components, state: State) -> EMState:
        require_particles("particles", max(self.particles, self.first_particles, self.reduction_particles), least=10)
        working = state.model
        if not working.basis.is_essential:
            working = Model(state.observations, state.space, Basis.identity(state.observations))
        working = working.on(rows := working.observations.split_heavy_rows(MOST_COPIES))
        if components.sampler.recycles:
            n_bytes = len(rows) * self.particles * (state.space.n_outcomes + 1) * PARTICLE_DTYPE.itemsize
            what = f"{self.particles:,} recycled particles for each of {len(rows):,} rows"
            require_memory(n_bytes, what, rows.weights.device)
        return EMState(
            **vars(state),
            working=working,
            merged=working.on(rows.balanced()),
            iterates=[state.space.pack(state.parameters)],
        )

    def advance(self, components: Components, state: EMState) -> None:
        maximum = self._em_step(
            components, state, state.space.unpack(state.iterates[-1]) if self.runs_on else state.parameters
        )
        state.iterates.append(state.space.pack(maximum))
        if state.search_ended is None:
            state.parameters = maximum
            settled = state.iteration >= self.shortest_search and only_noise_remains(state.iterates)
            if settled or state.iteration >= self.longest_search:
                state.search_ended = state.iteration
        else:
            share = 1 / (state.iteration - state.search_ended)
            state.parameters = state.space.unpack(state.space.pack(state.parameters).lerp(state.iterates[-1], share))
        state.finished = state.search_ended == state.iteration - self.reduction_iterations
        if state.finished and state.iteration < self.longest_search and self.conclude(components, state).shortfall:
            state.finished, state.search_ended = False, None

    def conclude(self, components: Components, state: EMState) -> Estimate:
        model, rows = state.model, state.model.observations
        point = model.basis.working(state.parameters)
        integrator = integrator_for(model, point)
        # With a copy of the generator, the verdict is that of the look which ended the search.
        generator = torch.Generator(state.generator.device).set_state(state.generator.get_state())
        merged = model.on(rows.merge_identical_rows() if integrator.is_exact else rows.balanced())
        look = Looker(merged, integrator, LOOK_PRECISION, generator, LOOK_PRECISION).look(point, LOOK_PARTICLES)
        shortfall = (
            f"It met its limit of {self.longest_search} iterations with {self.particles} particles. Raise "
            f"{option('method.max_iterations')} or {option('method.particles', of='MonteCarloEM')}, or use "
            f"{option('method', 'accelerated')}."
        )
        return verdict.judge(model, integrator, look, state.iteration, shortfall)

    def _em_step(self, components: Components, state: EMState, parameters: Parameters) -> Parameters:
        working, n_particles, located = state.working, self._n_particles(state), None
        observations, point = working.observations, working.basis.working(parameters)
        sampler, generator = components.sampler, state.generator
        if not working.space.n_thresholds:
            kept, most = state.kept if sampler.recycles else None, max(self.particles, self.first_particles)
            moments, diagnostics = moments_of(working, point, MonteCarlo(sampler, n_particles, generator, kept, most))
        else:  # Q has no thresholds, so they take a step on the likelihood. That moves the boxes: nothing is recycled.
            wanted = Wanted(information=LOCATION_PARTICLES, moments=True)
            here = evaluate(working, point, MonteCarlo(sampler, n_particles, generator), wanted)
            assert here.moments is not None
            moments, diagnostics, located = here.moments, here.diagnostics, _location_step(working, here)
        maximum, gains = components.mstep(observations, moments, point, components.invariance)
        state.metrics, state.path = {"particles": n_particles, **diagnostics.means(), **gains}, diagnostics.path
        if moments.log_prob is not None and not moments.log_prob.isnan().all():
            carried = observations.total(observations.weights @ moments.log_prob)
            state.metrics["carried_loglik"] = working.unit * float(carried)
        state.metrics["loglik"] = running_loglik(state.merged, point)
        return working.basis.reported(maximum if located is None else located.with_sigma_of(maximum))

    def _idle_settings(self, state: EMState) -> dict[str, str]:
        reason = "there are no reduction_iterations"
        return (
            {}
            if self.reduction_iterations
            else dict.fromkeys(["method.reduction", "method.reduction_particles"], reason)
        )

    def _recycles(self, state: EMState) -> bool:
        return not state.space.n_thresholds

    def _n_particles(self, state: EMState) -> int:
        if state.search_ended is not None:
            return self.reduction_particles
        progress = min(1, (state.iteration - 1) / max(1, self.shortest_search - 1))
        return round(self.first_particles + progress * (self.particles - self.first_particles))


def _location_step(model: Model, here: Evaluation) -> Parameters:
    """The point after a Newton step for the thresholds and coefficients, with sigma held.

    Apart, the two would barely move along a covariate far from zero, whose coefficient acts much as the thresholds do.
    """
    point, k = here.parameters, model.space.n_coefficients
    assert isinstance(here.observed, DenseInformation)
    assert isinstance(here.rough, DenseInformation)
    # Noise may leave the observed information indefinite, and the outer product is small where few rows inform a term.
    values, vectors = torch.linalg.eigh(here.observed.matrix[:k, :k])
    curvature = (here.rough.matrix[:k, :k] + (vectors * values.abs()) @ vectors.T) / 2
    step = solve_scaled(curvature, here.score[:k, None])[:, 0]
    trials = (point.with_locations(point.locations() + step / 2**halvings) for halvings in range(40))
    return next((trial for trial in trials if Coordinates(model).is_safe(point, trial)), point)
