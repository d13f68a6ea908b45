"""Newton's method in a trust region, with EM as its fallback and particles set by the precision wanted."""

import math
from dataclasses import dataclass, field, replace

from torchprobit.errors import require_between, require_count, require_flag
from torchprobit.inference.degeneracy import NEARLY_SINGULAR, has_run_away, thinnest
from torchprobit.inference.e_step import moments_of
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.exact import has_quadrature
from torchprobit.inference.integrators import MonteCarlo, Quadrature
from torchprobit.inference.likelihood import running_loglik
from torchprobit.invariance import Projected
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.options import option
from torchprobit.samplers import GHK
from torchprobit.training import verdict
from torchprobit.training.method import Components, Estimate, Method, State
from torchprobit.training.particles import (
    FIRST_PARTICLES,
    LEFT_BY_A_STEP,
    after_step,
    most_for_information,
    particles_for,
)
from torchprobit.training.trust_region import SIGNIFICANT, Step, is_worse, measured_gain, next_radius, propose

FIRST_RADIUS = 4.0
#: After a step shorter than this, in standard errors, the observed information is worth its cost.
#: For the first few steps the outer product may still arrive by itself.
SHORT_STEP, TRUSTING_STEPS = 0.5, 3
#: Within this length in the metric, the information changes by less than its noise, and is kept.
NEARBY = 0.03
#: A fit has stalled when so many iterations together gain less than this; without noise, when a step promises less.
PATIENCE, SMALL_GAIN, NO_GAIN = 8, 0.5, 1e-11
#: A pass with this many particle coordinates takes under a second.
CHEAP_COORDINATES = 2**24


@dataclass(kw_only=True)
class AcceleratedState(State):
    """All points but `parameters` are in the working coordinates.

    Attributes:
        working: the model on merged rows.
        point: the next to be tried.
        second_start: where to start again if an exact fit ends at a boundary.
        here, step: the last evaluation that was accepted, and the step from it to `point`, unless that is EM's.
        best: the evaluation whose value is the most surely high.
        gains: of each iteration.
        stop: why the fit ended: `precise`, `particles` or `stalled`.
    """

    working: Model
    is_exact: bool
    point: Parameters
    second_start: Parameters | None
    n_particles: int = FIRST_PARTICLES
    for_information: int = FIRST_PARTICLES
    radius: float = FIRST_RADIUS
    here: Evaluation | None = None
    step: Step | None = None
    best: Evaluation | None = None
    gains: list[float] = field(default_factory=list)
    stop: str | None = None


class Accelerated(Method[AcceleratedState]):
    """Few particles while the steps are long, then as many as the precision needs.

    Args:
        precision: the Monte Carlo error allowed in any estimate, in units of its standard error.
        max_particles, max_iterations: bounds on the work.
        quadrature: for up to three normal outcomes, replace the default sampler by exact integrals.
    """

    default_sampler = "ghk"
    takes_prior = True

    def __init__(
        self, *, precision: float = 0.01, max_particles: int = 8192, max_iterations: int = 100, quadrature: bool = True
    ) -> None:
        require_between("precision", precision, 0, 1)
        require_count("max_particles", max_particles, least=FIRST_PARTICLES)
        require_count("max_iterations", max_iterations)
        require_flag("quadrature", quadrature)
        self.precision, self.max_particles, self.max_iterations = precision, max_particles, max_iterations
        self.quadrature = quadrature

    def begin(self, components: Components, state: State) -> AcceleratedState:
        model, sampler = state.model, components.sampler
        rows = model.observations
        is_exact = self.quadrature and has_quadrature(rows) and type(sampler) is GHK and sampler.tilt
        working = model.on(rows.merge_identical_rows() if is_exact else rows.balanced())
        point = model.basis.working(state.parameters)
        state.parameters = model.basis.reported(point)
        apart = replace(point, sigma=point.sigma.diagonal().diag())
        again = (
            apart
            if is_exact and state.space.held is None and point.loadings is None and not _are_equal(point, apart)
            else None
        )
        return AcceleratedState(**vars(state), working=working, is_exact=is_exact, point=point, second_start=again)

    def advance(self, components: Components, state: AcceleratedState) -> None:
        _follow_parameters(state)
        trial = _evaluate(components, state)
        state.metrics = {} if state.is_exact else {"particles": state.n_particles, **trial.diagnostics.means()}
        state.path = trial.diagnostics.path
        if type(components.sampler) is GHK:
            state.metrics["loglik"] = trial.loglik * state.working.unit
        else:
            state.metrics["loglik"] = running_loglik(state.working, state.point)
            state.metrics |= {} if math.isnan(trial.loglik) else {"carried_loglik": trial.loglik * state.working.unit}
        after_em, accepted = state.step is None, _try(state, trial)
        assert state.here is not None
        has_em = not state.is_exact and state.working.prior is None and state.observations.times is None
        if not accepted and not after_em and has_em:
            state.step, state.point = None, _em_step(components, state, state.here)
        else:
            state.step = propose(state.working, state.here, state.radius)
            state.point = state.step.parameters
            state.metrics["step"] = state.step.size
            if not state.is_exact:
                state.metrics["mc_error"] = state.step.error
        state.stop = self._reason_to_stop(state, state.here, state.step if accepted else None)
        if state.stop == "stalled" and not state.is_exact and not has_run_away(state.here.parameters):
            self._rule_out_noise(state)
        state.finished = state.stop is not None
        if state.stop == "stalled":
            if not (state.is_exact and state.step and state.step.is_whole and state.step.gain < NO_GAIN):
                state.point = state.here.parameters
            _start_again_from_a_boundary(state, state.here)
        elif state.step is not None and not (state.finished or state.is_exact):
            counts, most = (state.n_particles, state.for_information), self._most_particles(state)
            state.n_particles, state.for_information = after_step(
                state.step, self.precision, max(SMALL_GAIN, _small_gain(state)), counts, most
            )
        state.parameters = state.working.basis.reported(state.point)

    def _rule_out_noise(self, state: AcceleratedState) -> None:
        """Near a singular sigma, noise alone can stall the steps. If many particles are cheap, go on with them."""
        cells = state.working.observations.total_rows() * state.space.n_outcomes
        enough = min(2 ** int(math.log2(max(1, CHEAP_COORDINATES / cells))), *self._most_particles(state))
        if state.for_information < enough:
            state.n_particles, state.for_information = max(state.n_particles, enough), enough
            state.stop, state.gains = None, []

    def _reason_to_stop(self, state: AcceleratedState, here: Evaluation, step: Step | None) -> str | None:
        if has_run_away(here.parameters):
            return "stalled"
        if state.is_exact:
            return "stalled" if state.step is not None and state.step.gain < NO_GAIN else None
        if step is not None and step.is_observed and step.is_whole:
            left = max(step.error, step.bend, LEFT_BY_A_STEP * step.size)
            if left <= self.precision:
                return "precise"
            if (
                state.n_particles == self.max_particles
                and left <= step.error
                and step.size < 2 * SIGNIFICANT * step.error
            ):
                return "particles"
        patience, small_gain = PATIENCE, min(SMALL_GAIN, _small_gain(state))
        is_cut_short = state.step is None or not state.step.is_whole
        if state.working.prior is None and is_cut_short and thinnest(here.parameters.sigma) < NEARLY_SINGULAR:
            patience, small_gain = PATIENCE // 2, _small_gain(state)
        return "stalled" if len(state.gains) >= patience and sum(state.gains[-patience:]) < small_gain else None

    def conclude(self, components: Components, state: AcceleratedState) -> Estimate:
        _follow_parameters(state)
        look, best = self._look(state, state.point), state.best
        if best is not None and is_worse(look, best.value, best.loglik_se):
            state.stop = state.stop and "stalled"
            look = self._look(state, best.parameters)
        step = state.step if state.stop in ("precise", "particles") else None
        estimate = verdict.judge(
            state.working,
            look,
            state.iteration,
            self._shortfall(state),
            mc_error=None if step is None else max(step.error, step.bend),
            precision=self.precision,
            stalled=state.stop == "stalled",
        )
        if estimate.converged and estimate.mc_error and estimate.mc_error > self.precision:
            limit = "max_iterations" if state.stop is None else "max_particles"
            note = f"The precision reached is {estimate.mc_error:.3f} standard errors, not {self.precision:g}."
            return replace(estimate, notes=[*estimate.notes, f"{note} Raise {option('method.' + limit)} for more."])
        return estimate

    def _look(self, state: AcceleratedState, point: Parameters) -> Evaluation:
        model, here, step = state.working, state.here, state.step
        if here is not None and here.observed is not None and not here.moved and _are_equal(here.parameters, point):
            return verdict.with_close_loglik(model, here, self.precision, state.n_particles, state.generator)
        if state.is_exact:
            return evaluate(model, point, Quadrature())
        n_particles = state.for_information
        if point is state.point and state.stop in ("precise", "particles") and here is not None and step is not None:
            # The last pass tells how many particles the look needs.
            n_particles = particles_for(verdict.CLOSE_ENOUGH / 2, step.error, state.n_particles, state.n_particles)
            if (covariance := verdict.Distance.of(here, here.outer_product.diagonal() > 0).covariance) is not None:
                error = here.error_of_standard_errors(covariance)
                if error <= self.precision and here.moved + step.length < NEARBY / 2:
                    look = evaluate(model, point, MonteCarlo(GHK(), n_particles, state.generator))
                    look = look.with_information_of(here, step.length)
                    return verdict.with_close_loglik(model, look, self.precision, n_particles, state.generator)
                most = self._most_particles(state)[1]
                n_particles = max(n_particles, particles_for(self.precision, error, state.for_information, most))
        most = n_particles if state.stop == "stalled" else self.max_particles
        return verdict.look_closely(model, point, self.precision, range(n_particles, most), state.generator)

    def _idle_settings(self, state: AcceleratedState) -> dict[str, str]:
        if not state.is_exact:
            idle = {
                "mstep": f"{option('method', 'accelerated')} takes an M step only when Newton's step fails. Use "
                f"{option('method', 'smc_em')}"
            }
            if not has_quadrature(state.observations):
                idle["method.quadrature"] = "only up to three normal outcomes are integrated exactly"
            return idle
        keys = "sampler", "mstep", "method.precision", "method.max_particles"
        no_quadrature = option("method.quadrature", False, of="Accelerated")
        return dict.fromkeys(
            keys, f"this fit is exact. For particles, use {no_quadrature} or {option('method', 'smc_em')}"
        )

    def _most_particles(self, state: AcceleratedState) -> tuple[int, int]:
        return self.max_particles, min(
            self.max_particles, most_for_information(state.working.observations.total_rows())
        )

    def _shortfall(self, state: AcceleratedState) -> str:
        if state.stop is None:
            return f"It met its limit of {self.max_iterations} iterations. Raise {option('method.max_iterations')}."
        if not state.is_exact and state.n_particles == self.max_particles:
            return f"It met its limit of {self.max_particles} particles. Raise {option('method.max_particles')}."
        return (
            "The likelihood had ceased to rise, so the data may barely determine the model. Try "
            f"{option('prior', 'weak')}."
        )


def _small_gain(state: AcceleratedState) -> float:
    """About what a tenth of a standard error in every parameter is worth, twice over."""
    return len(state.space) / 100


def _start_again_from_a_boundary(state: AcceleratedState, here: Evaluation) -> None:
    """A small table may have a higher maximum inside, and exact steps are cheap: try once more from independence."""
    if state.second_start is not None and "boundary" in verdict.judge(state.working, here, 0, "", stalled=True).flags:
        state.point, state.second_start, state.radius = state.second_start, None, FIRST_RADIUS
        state.here = state.step = state.stop = None
        state.finished = False


def _follow_parameters(state: AcceleratedState) -> None:
    """Go on from `state.parameters` if a callback, or an older checkpoint, has set them."""
    if not _are_equal(state.parameters, state.working.basis.reported(state.point)):
        state.point = state.working.basis.working(state.parameters)
        state.here = state.step = state.best = state.stop = None


def _are_equal(one: Parameters, other: Parameters) -> bool:
    return one.locations().equal(other.locations()) and one.sigma.equal(other.sigma)


def _evaluate(components: Components, state: AcceleratedState) -> Evaluation:
    """A pass at the next point, with the observed information once steps are short or the outer product has failed."""
    model, step = state.working, state.step
    if state.is_exact:
        return evaluate(model, state.point, Quadrature())
    here, integrator = state.here, MonteCarlo(components.sampler, state.n_particles, state.generator)
    if here is not None and here.observed is not None:
        if step is not None and not step.is_blurred and step.bend <= step.error and here.moved + step.length < NEARBY:
            return evaluate(model, state.point, integrator).with_information_of(here, step.length)
        return evaluate(model, state.point, integrator, state.for_information)
    short = SHORT_STEP if state.iteration > TRUSTING_STEPS else SHORT_STEP / 5
    is_short = step is not None and step.size < max(short, SIGNIFICANT * step.error)
    return evaluate(model, state.point, integrator, state.for_information * (is_short or state.radius < FIRST_RADIUS))


def _try(state: AcceleratedState, trial: Evaluation) -> bool:
    """Accept the trial unless it is worse, and adjust the radius by how much of its promise it kept."""
    accepted = True
    if (here := state.here) is not None:
        gain, gain_se = measured_gain(state.working, here, trial, state.step.noise_gain if state.step else 0.0)
        if math.isnan(trial.loglik):
            accepted = gain > -SIGNIFICANT * gain_se
        else:
            accepted = not is_worse(trial, here.value, here.loglik_se)
        if state.step is not None:
            radius = next_radius(state.radius, state.step, gain, gain_se)
            state.radius = radius if accepted else min(radius, state.step.length / 4)
        state.gains.append(max(gain, 0.0) * accepted)
    if accepted:
        state.here = trial
        if state.best is None or _assured(trial) > _assured(state.best):
            state.best = trial
    return accepted


def _assured(evaluation: Evaluation) -> float:
    return evaluation.value - SIGNIFICANT * evaluation.loglik_se


def _em_step(components: Components, state: AcceleratedState, here: Evaluation) -> Parameters:
    observations, invariance = state.working.observations, components.invariance
    expanded = Projected().space(observations.design).entries
    if observations.is_scale_free() and state.space.leading_entries.equal(expanded):
        invariance = Projected()  # The same model, with the longer steps of parameter expansion.
    integrator = MonteCarlo(components.sampler, state.n_particles, state.generator)
    moments, _ = moments_of(state.working, here.parameters, integrator)
    raised, figures = components.mstep(observations, moments, here.parameters, invariance)
    state.metrics |= figures
    return replace(here.parameters, beta=raised.beta).with_sigma_of(raised)
