"""What the EM methods share: the E step, the M step, the step for thresholds, and the verdict."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.e_step import Wanted, moments_of
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.integrators import GroupwiseMonteCarlo, Kept, MonteCarlo
from torchprobit.inference.likelihood import running_loglik
from torchprobit.memory import require_memory
from torchprobit.model import Moments, Parameters
from torchprobit.model.model import Model
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.options import option
from torchprobit.training import scoring, verdict
from torchprobit.training.final_evaluation import FinalEvaluator
from torchprobit.training.method import Components, Estimate, Method, State, sampler_figures
from torchprobit.training.search import FIRST_RADIUS

#: Rows with large counts are split into lighter copies, adding at most about this many rows. It bounds the cost.
MOST_COPIES = 2000
#: The final evaluation takes particles within this range, and aims at this Monte Carlo error in standard errors. The
#: upper end and the error are the defaults of `Accelerated`.
FINAL_PARTICLES, FINAL_PRECISION = range(256, 8192), 0.01
#: The particles for the curvature of the thresholds' step, which only has to be rough.
LOCATION_PARTICLES = 64


@dataclass(kw_only=True)
class EMState(State):
    """The state of an EM method.

    Attributes:
        working: the rows that EM runs on, in the user's coordinates unless those are ill conditioned or separated.
        merged: the same model with identical rows merged, for the running log-likelihood.
        kept: the last particles, if they are recycled.
        iterates: EM's coordinates `[D]` so far.
        search_ended: the last iteration before variance reduction began, or None until then.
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
        moments: of the latent vectors; None with a prior, a measured outcome or a covariance for each group, for which
            the M step uses the score instead.
        gain: the share of any step along the score that is to be taken.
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
    """A base for EM methods. A subclass defines `advance` from the steps below.

    All the parameters that those steps take and return are in the user's coordinates.
    """

    max_iterations = 100
    takes_prior = _takes_group_covariances = True

    def begin(self, components: Components, state: State) -> EMState:
        working = state.model
        if working.has_m_step and not working.basis.is_essential:
            working = Model.as_given(state.observations, state.space)
        rows = working.observations.split_heavy_rows(MOST_COPIES)
        working = working.on(rows)
        iterates = [state.space.pack(state.parameters)]
        return EMState(**vars(state), working=working, merged=working.on(rows.balanced()), iterates=iterates)

    def e_step(
        self, components: Components, state: EMState, n_particles: int, parameters: Parameters | None = None
    ) -> Expectation:
        """Draw particles, by default at the state's parameters. It recycles any, and sets the state's metrics and
        path.
        """
        working = state.working
        information = self._information_particles(state)
        point = working.basis.working(state.parameters if parameters is None else parameters)
        kept = state.kept if components.sampler.recycles and self._recycles(state) else None
        if kept is not None and not kept:
            _require_memory_to_recycle(working, self._block_particles(n_particles))
        kind = MonteCarlo if working.has_one_matrix else GroupwiseMonteCarlo
        integrator = kind(components.sampler, n_particles, state.generator, kept, self._block_particles(n_particles))
        if information or _needs_score(working):
            current = evaluate(working, point, integrator, Wanted(information=information, moments=working.has_m_step))
            moments, diagnostics, carried = current.moments, current.diagnostics, current.loglik
        else:
            current = None
            moments, diagnostics = moments_of(working, point, integrator)
            rows = working.observations
            carried = torch.nan if moments.log_prob is None else float(rows.total(rows.weights @ moments.log_prob))
        state.metrics = sampler_figures(working, n_particles, diagnostics)
        state.path = diagnostics.path
        state.metrics |= {} if math.isnan(carried) else {"carried_loglik": working.unit * carried}
        state.metrics["loglik"] = running_loglik(state.merged, point)
        return Expectation(moments, working, point, current)

    def m_step(self, components: Components, state: EMState, expectation: Expectation) -> Parameters:
        """The next parameters, including the step for any thresholds.

        The MStep maximises Q where it can. With a prior, a measured outcome or a covariance for each group, sigma takes
        one scoring step on Q instead (Lange 1995), and the coefficients move in `threshold_step`.
        """
        working, current = state.working, expectation._slopes
        if expectation.moments is not None:
            parts = working.observations, expectation.moments, expectation._point, components.invariance
            updated, figures = components.mstep(*parts)
            state.metrics |= figures
        else:
            assert current is not None
            updated = scoring.sigma_step(working, current, expectation.gain)
        if _needs_score(working):
            return self.threshold_step(state, expectation).with_sigma_of(updated)
        return working.basis.reported(updated)

    def threshold_step(self, state: EMState, expectation: Expectation) -> Parameters:
        """Q does not depend on thresholds, so they and the coefficients take Newton's step on the likelihood, with
        sigma held.

        A model that needs no such step keeps the parameters of the E step.
        """
        current, point = expectation._slopes, expectation._point
        if current is not None and _needs_score(state.working):
            point = scoring.location_step(state.working, current, expectation.gain)
        return state.working.basis.reported(point)

    def conclude(self, components: Components, state: EMState) -> Estimate:
        """The verdict on the state's parameters. It changes nothing, so it may be asked for at any iteration."""
        model = state.model
        point = model.basis.working(state.parameters)
        integrator = integrator_for(model, point)
        generator = torch.Generator(state.generator.device).set_state(state.generator.get_state())
        merged = model.condensed(integrator.is_exact)
        evaluation = FinalEvaluator(merged, integrator, FINAL_PRECISION, generator, FINAL_PRECISION).evaluate(
            point, FINAL_PARTICLES
        )
        return verdict.judge(model, integrator, evaluation, state.iteration, self._shortfall())

    def _shortfall(self) -> str:
        return f"Give it more iterations or particles, or use {option('method', 'accelerated')}."

    def _information_particles(self, state: EMState) -> int:
        """The particles from which the E step takes the score and the observed information; 0 if it takes neither."""
        return LOCATION_PARTICLES * (_needs_score(state.working) and state.working.has_one_matrix)

    def _block_particles(self, n_particles: int) -> int:
        """The number that sets the blocks of rows. Particles are recycled only while those stay the same."""
        return n_particles

    def _idle_settings(self, state: EMState) -> dict[str, str]:
        reason = "with a prior, a measured outcome or a covariance for each group, Q is raised by a scoring step"
        return {} if state.working.has_m_step else {"mstep": reason}

    def _recycles(self, state: EMState) -> bool:
        """Particles cannot be recycled if thresholds or scales move the boxes."""
        if (rows := state.observations).scales is None:
            return not state.space.n_thresholds
        return state.model.has_points and not rows.total((rows.bounded().all(2) & ~rows._points()).sum())


def _needs_score(model: Model) -> bool:
    return bool(model.space.n_thresholds) or not model.has_m_step


def _require_memory_to_recycle(model: Model, n_particles: int) -> None:
    rows = model.observations
    n_bytes = n_particles * (rows.lower.numel() + model.n_local_groups) * PARTICLE_DTYPE.itemsize
    require_memory(
        n_bytes, f"{n_particles:,} recycled particles for each of {model.n_local_groups:,} rows", rows.weights.device
    )
