"""What the EM methods share: the E step, the M step, the step for thresholds, and the verdict."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.e_step import Wanted, moments_of
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.integrators import Kept, MonteCarlo, OwnMonteCarlo
from torchprobit.inference.likelihood import running_loglik
from torchprobit.memory import require_memory
from torchprobit.model import Moments, Parameters
from torchprobit.model.model import Model
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.options import option
from torchprobit.training import scoring, verdict
from torchprobit.training.looking import Looker
from torchprobit.training.method import Components, Estimate, Method, State, sampler_figures
from torchprobit.training.search import FIRST_RADIUS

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
    radius: of the trust region, for Newton's steps.
    averaged: the moments that stochastic approximation has reached.
    """

    working: Model
    merged: Model
    kept: Kept = field(default_factory=dict)
    iterates: list[Tensor] = field(default_factory=list)
    search_ended: int | None = None
    radius: float = FIRST_RADIUS
    averaged: Moments | None = None


@dataclass(frozen=True)
class Expectation:
    """What an E step found.

    Attributes:
        moments: of the latent vectors; None with a prior, a measured outcome or a covariance for each group, which
            need only slopes.
        gain: the share that is taken of any step along the slopes.
    """

    moments: Moments | None
    _model: Model
    _point: Parameters
    _slopes: Evaluation | None
    gain: float = 1.0

    def averaged(self, earlier: Moments | None, gain: float) -> "Expectation":
        """Stochastic approximation's update: this has the share `gain`, and the earlier moments have the rest."""
        if earlier is None or self.moments is None:
            return replace(self, gain=gain)
        return replace(self, moments=earlier.toward(self.moments, gain, self._model.observations.weights), gain=gain)


class EM(Method[EMState]):
    """A subclass defines `advance` from the steps below. All the parameters that they take and give are the user's."""

    max_iterations = 100
    takes_prior = _takes_own_covariances = True

    def begin(self, components: Components, state: State) -> EMState:
        working = state.model
        if working.has_m_step and not working.basis.is_essential:
            working = Model.as_given(state.observations, state.space)
        working = working.on(rows := working.observations.split_heavy_rows(MOST_COPIES))
        iterates = [state.space.pack(state.parameters)]
        return EMState(**vars(state), working=working, merged=working.on(rows.balanced()), iterates=iterates)

    def e_step(
        self, components: Components, state: EMState, n_particles: int, parameters: Parameters | None = None
    ) -> Expectation:
        """By default at the state's parameters. It recycles any particles, and sets the state's metrics and path."""
        working, information = state.working, self._information_particles(state)
        point = working.basis.working(state.parameters if parameters is None else parameters)
        kept = state.kept if components.sampler.recycles and self._recycles(state) else None
        if kept is not None and not kept:
            _require_room(working, self._block_particles(n_particles))
        kind = MonteCarlo if working.has_one_matrix else OwnMonteCarlo
        integrator = kind(components.sampler, n_particles, state.generator, kept, self._block_particles(n_particles))
        if information or _needs_slopes(working):
            here = evaluate(working, point, integrator, Wanted(information=information, moments=working.has_m_step))
            moments, diagnostics, carried = here.moments, here.diagnostics, here.loglik
        else:
            here, (moments, diagnostics) = None, moments_of(working, point, integrator)
            rows = working.observations
            carried = torch.nan if moments.log_prob is None else float(rows.total(rows.weights @ moments.log_prob))
        state.metrics, state.path = sampler_figures(working, n_particles, diagnostics), diagnostics.path
        state.metrics |= {} if math.isnan(carried) else {"carried_loglik": working.unit * carried}
        state.metrics["loglik"] = running_loglik(state.merged, point)
        return Expectation(moments, working, point, here)

    def m_step(self, components: Components, state: EMState, expectation: Expectation) -> Parameters:
        """The next parameters, with the step for any thresholds.

        The MStep maximises Q where it can. With a prior, a measured outcome or a covariance for each group, sigma takes
        one scoring step on Q instead (Lange 1995), and the coefficients go with the thresholds.
        """
        working, here = state.working, expectation._slopes
        if expectation.moments is not None:
            parts = working.observations, expectation.moments, expectation._point, components.invariance
            raised, figures = components.mstep(*parts)
            state.metrics |= figures
        else:
            assert here is not None
            raised = scoring.sigma_step(working, here, expectation.gain)
        if _needs_slopes(working):
            return self.threshold_step(state, expectation).with_sigma_of(raised)
        return working.basis.reported(raised)

    def threshold_step(self, state: EMState, expectation: Expectation) -> Parameters:
        """Q has no thresholds. They and the coefficients take Newton's step on the likelihood, with sigma held.

        A model that needs no such step keeps the parameters of the E step.
        """
        here, point = expectation._slopes, expectation._point
        if here is not None and _needs_slopes(state.working):
            point = scoring.location_step(state.working, here, expectation.gain)
        return state.working.basis.reported(point)

    def conclude(self, components: Components, state: EMState) -> Estimate:
        """The verdict on the state's parameters. It changes nothing, so it may be asked for at any iteration."""
        model = state.model
        point = model.basis.working(state.parameters)
        integrator = integrator_for(model, point)
        generator = torch.Generator(state.generator.device).set_state(state.generator.get_state())
        merged = model.condensed(integrator.is_exact)
        look = Looker(merged, integrator, LOOK_PRECISION, generator, LOOK_PRECISION).look(point, LOOK_PARTICLES)
        return verdict.judge(model, integrator, look, state.iteration, self._shortfall())

    def _shortfall(self) -> str:
        return f"Give it more iterations or particles, or use {option('method', 'accelerated')}."

    def _information_particles(self, state: EMState) -> int:
        """From how many particles the E step takes the observed information, with the score; or 0."""
        return LOCATION_PARTICLES * (_needs_slopes(state.working) and state.working.has_one_matrix)

    def _block_particles(self, n_particles: int) -> int:
        """The number that sets the blocks of rows. Particles are recycled only while those stay the same."""
        return n_particles

    def _idle_settings(self, state: EMState) -> dict[str, str]:
        reason = "with a prior, a measured outcome or a covariance for each group, Q is raised by a scoring step"
        return {} if state.working.has_m_step else {"mstep": reason}

    def _recycles(self, state: EMState) -> bool:
        """Not if thresholds or scales move the boxes."""
        if (rows := state.observations).scales is None:
            return not state.space.n_thresholds
        return state.model.has_points and not rows.total((rows.bounded().all(2) & ~rows._points()).sum())


def _needs_slopes(model: Model) -> bool:
    return bool(model.space.n_thresholds) or not model.has_m_step


def _require_room(model: Model, n_particles: int) -> None:
    rows = model.observations
    n_bytes = n_particles * (rows.lower.numel() + model.own_groups) * PARTICLE_DTYPE.itemsize
    require_memory(
        n_bytes, f"{n_particles:,} recycled particles for each of {model.own_groups:,} rows", rows.weights.device
    )
