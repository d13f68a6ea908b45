"""The paper's Algorithm 2: Monte Carlo EM, then variance reduction."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.errors import choose, require_count
from torchprobit.inference.degeneracy import diagnose
from torchprobit.inference.information import louis_information
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.inference.survey import survey
from torchprobit.training.e_step import EStep, Kept
from torchprobit.training.method import Components, Estimate, Method, State
from torchprobit.training.newton import location_step
from torchprobit.training.stopping import only_noise_remains

#: Louis's information is a difference of two larger matrices, so it is averaged over several sets of particles.
INFORMATION_DRAWS = 4
#: Rows with counts become up to this many lighter ones.
MOST_COPIES = 2000


@dataclass(kw_only=True)
class EMState(State):
    """Attributes: `iterates`, EM's coordinates `[D]` so far, and `search_ended`, the search's last iteration."""

    kept: Kept = field(default_factory=dict)
    iterates: list[Tensor] = field(default_factory=list)
    search_ended: int | None = None
    converged: bool = False


class MonteCarloEM(Method[EMState]):
    """EM until only noise remains, then further iterations that reduce the variance.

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
        state.observations = state.observations.split_heavy_rows(MOST_COPIES)
        return EMState(**vars(state), iterates=[state.space.pack(state.parameters)])

    def advance(self, components: Components, state: EMState) -> None:
        current = state.space.unpack(state.iterates[-1]) if self.runs_on else state.parameters
        n_particles = self._n_particles(state)
        observations, located = state.observations, None
        if observations.thresholds is None:
            moments, diagnostics = self._e_step(components, state)(current, n_particles, state.generator)
        else:  # Q does not involve the thresholds, so they take a step on the observed likelihood.
            here = survey(observations, current, state.space, components.sampler, n_particles, state.generator, False)
            moments, diagnostics = here.moments, here.diagnostics
            located = location_step(observations, state.space, here)
        maximum, gains = components.mstep(observations, moments, current, components.invariance)
        if located is not None:
            maximum = replace(located, sigma=maximum.sigma)
        state.iterates.append(state.space.pack(maximum))
        state.metrics = {"particles": n_particles, **diagnostics.means(), **gains}
        state.path = diagnostics.path
        if moments.log_prob is not None and not moments.log_prob.isnan().all():
            state.metrics["loglik"] = float(observations.total(observations.weights @ moments.log_prob))
        if state.search_ended is None:
            state.parameters = maximum
            state.converged = state.iteration >= self.shortest_search and only_noise_remains(state.iterates)
            if state.converged or state.iteration >= self.longest_search:
                state.search_ended = state.iteration
        else:
            share = 1 / (state.iteration - state.search_ended)
            state.parameters = state.space.unpack(state.space.pack(state.parameters).lerp(state.iterates[-1], share))
            state.converged = state.converged or (self.runs_on and only_noise_remains(state.iterates))
        state.finished = state.search_ended == state.iteration - self.reduction_iterations

    def conclude(self, components: Components, state: EMState) -> Estimate:
        observations, parameters, space = state.observations, state.parameters, state.space
        information = torch.zeros(len(space), len(space), dtype=torch.float64, device=parameters.beta.device)
        e_step = self._e_step(components, state)
        for _ in range(INFORMATION_DRAWS):
            for block, particles, _ in e_step.draw(parameters, self.reduction_particles, state.generator):
                information += louis_information(block, parameters, space, particles)
        covariance, flags = diagnose(
            parameters, space, observations.total(information) / INFORMATION_DRAWS, state.converged
        )
        loglik, loglik_mc_se = log_likelihood(observations, parameters, state.generator)
        return Estimate(
            parameters=parameters,
            space=space,
            covariance=covariance,
            se_kind="observed",
            loglik=loglik,
            loglik_mc_se=loglik_mc_se,
            converged=state.converged and not flags,
            iterations=state.iteration,
            flags=flags,
        )

    def _e_step(self, components: Components, state: EMState) -> EStep:
        return EStep(components.sampler, state.observations, max(self.particles, self.first_particles), state.kept)

    def _n_particles(self, state: EMState) -> int:
        if state.search_ended is not None:
            return self.reduction_particles
        progress = min(1, (state.iteration - 1) / max(1, self.shortest_search - 1))
        return round(self.first_particles + progress * (self.particles - self.first_particles))
