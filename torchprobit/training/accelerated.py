"""Newton's method on the Monte Carlo likelihood, with EM as its safeguard and particles set by the precision wanted."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

from torchprobit.errors import require_between, require_count
from torchprobit.inference.degeneracy import diagnose, has_run_away, is_nearly_singular
from torchprobit.inference.likelihood import log_likelihood
from torchprobit.inference.steadying import steadied
from torchprobit.inference.survey import Survey, affordable_particles, survey
from torchprobit.invariance import Projected
from torchprobit.training.method import Components, Estimate, Method, State
from torchprobit.training.newton import NewtonStep, is_credible, newton_step

FIRST_PARTICLES = 32
#: The error falls about as this power of the particles: between Monte Carlo's 1/2 and quasi-Monte Carlo's 1.
ERROR_RATE = 0.8
#: The last step may be this many times the precision, since a Newton step leaves only a few percent of its length.
LAST_STEP = 10
#: A gain in log-likelihood too small to pursue, and how many such steps without convergence end the fit.
SMALL_GAIN, PATIENCE = 0.05, 8
#: The observed information is dear if it can afford no more particles than the first, and cheap from the second.
DEAR_INFORMATION, CHEAP_INFORMATION = 16, 1024
#: In standard errors.
SHORT_STEP = 0.5
#: In a model that is not quite true the scores' outer product may understate the information by this factor.
BENEFIT_OF_DOUBT = 4


@dataclass(kw_only=True)
class AcceleratedState(State):
    """Attributes: `best`, the last survey that was no worse than the one before, and `step`, the step made from it."""

    n_particles: int
    best: Survey | None = None
    step: NewtonStep | None = None
    least_damping: float = 0.0
    near: bool = False
    idle_steps: int = 0
    damped_logliks: list[float] = field(default_factory=list)
    converged: bool = False


class Accelerated(Method[AcceleratedState]):
    """Few particles while the steps are long, then as many as the precision needs.

    Args:
        precision: the Monte Carlo error allowed in any estimate, in units of its standard error.
        max_particles, max_iterations: bounds on the work. A fit that they stop is reported as not converged.
    """

    default_sampler = "ghk"

    def __init__(self, *, precision: float = 0.01, max_particles: int = 8192, max_iterations: int = 100) -> None:
        require_between("precision", precision, 0, 1)
        require_count("max_particles", max_particles, least=FIRST_PARTICLES)
        require_count("max_iterations", max_iterations)
        self.precision, self.max_particles, self.max_iterations = precision, max_particles, max_iterations

    def begin(self, components: Components, state: State) -> AcceleratedState:
        state.observations = state.observations.balanced()
        return AcceleratedState(**vars(state), n_particles=FIRST_PARTICLES)

    def advance(self, components: Components, state: AcceleratedState) -> None:
        here = _survey(components, state)
        state.metrics = {"particles": state.n_particles, **here.diagnostics.means()}
        state.path = here.diagnostics.path
        if not math.isnan(here.loglik):
            state.metrics["loglik"] = here.loglik
        best, last = state.best, state.step
        if best and last and here.loglik < best.loglik - 3 * math.hypot(here.loglik_se, best.loglik_se) - 1e-3:
            state.least_damping = max(16 * last.damping, 1e-3)
            self._fall_back_on_em(components, state, best)
            return
        if best and best.observed is None and is_credible(here):
            state.least_damping = 0.0  # What the outer product needed says nothing of the observed information.
        elif best and last:
            state.least_damping = _next_damping(state, best, last, here)
        state.best, state.step = here, newton_step(state.observations, state.space, here, state.least_damping)
        if state.step is None:
            self._fall_back_on_em(components, state, here)
        else:
            self._take(state, state.step, here.loglik)

    def _take(self, state: AcceleratedState, step: NewtonStep, loglik: float) -> None:
        state.parameters = step.parameters
        state.metrics["mc_error"] = step.mc_error
        precise = step.mc_error <= self.precision
        state.converged = step.exact and precise and step.size <= LAST_STEP * self.precision
        state.damped_logliks = [*state.damped_logliks, loglik] if step.damping else []
        state.idle_steps += (
            step.gain - step.noise_gain < SMALL_GAIN and step.mc_error < 5 * self.precision and not step.exact
        )
        drowned = step.gain < 3 * step.noise_gain
        exhausted = drowned and state.n_particles == self.max_particles and not precise
        stalled = state.idle_steps >= PATIENCE or _creeps_to_boundary(state)
        state.finished = state.converged or exhausted or stalled or has_run_away(step.parameters)
        # Go for the precision only when undamped steps have become short; until then just keep above the noise.
        state.near = step.damping == 0 and (drowned or step.size < SHORT_STEP)
        if not precise and (state.near or drowned):
            wanted = (step.mc_error / self.precision) ** (1 / ERROR_RATE) if state.near else 2
            state.n_particles = min(self.max_particles, state.n_particles * min(8, 2 ** math.ceil(math.log2(wanted))))

    def _fall_back_on_em(self, components: Components, state: AcceleratedState, start: Survey) -> None:
        design, invariance = state.observations.design, components.invariance
        if state.observations.is_scale_free() and state.space.leading_entries.equal(Projected().space(design).entries):
            invariance = Projected()  # The same model, with the longer steps of parameter expansion.
        raised, figures = components.mstep(state.observations, start.moments, start.parameters, invariance)
        state.parameters = replace(raised, thresholds=start.parameters.thresholds)
        state.metrics |= figures
        state.step = None

    def conclude(self, components: Components, state: AcceleratedState) -> Estimate:
        observations, parameters, space = state.observations, state.parameters, state.space
        last, step = state.best, state.step if state.converged else None
        # A step of one standard error changes the standard errors by about 5 / sqrt(N) of themselves.
        if last and step and 5 * step.size / math.sqrt(observations.total_weight()) < self.precision:
            gain = step.gain  # So short a step that the survey before it serves.
        else:
            sampler, gain = components.sampler, 0.0
            last = survey(observations, parameters, space, sampler, state.n_particles, state.generator, state.converged)
        information = last.outer_product
        if last.observed is not None:
            again = partial(
                survey, observations, parameters, space, components.sampler, state.n_particles, state.generator, True
            )
            information = steadied(last.observed, again, observations, state.n_particles, self.precision)
        covariance, flags = diagnose(parameters, space, information, state.converged)
        if not flags and (space.entries[:, 0] == space.entries[:, 1]).any():
            # Just off a curved ridge the observed information shows a curvature that the scores know is not there.
            flags = diagnose(parameters, space, BENEFIT_OF_DOUBT * last.outer_product, state.converged)[1]
        loglik, loglik_mc_se = last.loglik + gain, last.loglik_se
        if not state.converged or math.isnan(loglik):
            loglik, loglik_mc_se = log_likelihood(observations, parameters, state.generator)
        errors = None if covariance is None else last.errors(covariance) / covariance.diagonal().sqrt()
        return Estimate(
            parameters=parameters,
            space=space,
            covariance=covariance,
            se_kind="outer_product" if last.observed is None else "observed",
            loglik=loglik,
            loglik_mc_se=loglik_mc_se,
            converged=state.converged and not flags,
            iterations=state.iteration,
            mc_error=step.mc_error if step else None if errors is None else float(errors.max()),
            flags=flags,
        )


def _survey(components: Components, state: AcceleratedState) -> Survey:
    """A pass at the present point. On a large problem the observed information is dear and hardly changes: reuse it."""
    affordable = affordable_particles(state.observations.total_rows(), state.space)
    dear = affordable <= DEAR_INFORMATION
    reusable = state.best.observed if dear and state.near and state.best and state.step and state.step.exact else None
    # In a model that is not quite true the outer product misjudges the curvature, and its steps never come near.
    lagging = affordable >= CHEAP_INFORMATION and state.step is not None and state.step.size < SHORT_STEP
    anew = (state.near or lagging) and reusable is None
    here = survey(
        state.observations, state.parameters, state.space, components.sampler, state.n_particles, state.generator, anew
    )
    return here if anew else replace(here, observed=reusable)


def _creeps_to_boundary(state: AcceleratedState) -> bool:
    """Whether sigma is nearly singular, and the last PATIENCE steps, all damped, gained under one unit together."""
    earlier, recent = state.damped_logliks[:-PATIENCE], state.damped_logliks[-PATIENCE:]
    return bool(earlier) and max(recent) < max(earlier) + 1 and is_nearly_singular(state.parameters)


def _next_damping(state: AcceleratedState, before: Survey, step: NewtonStep, after: Survey) -> float:
    """More damping if the slope along the step turned well past zero, and less if the step fell short."""
    direction = state.space.pack(after.parameters) - state.space.pack(before.parameters)
    slope_left = float(after.score @ direction / (before.score @ direction))
    if slope_left < -0.5 and step.gain > SMALL_GAIN:
        return max(4 * step.damping, 1e-3)
    if slope_left < -0.2 and step.gain > SMALL_GAIN:
        return state.least_damping
    return state.least_damping / 4 if state.least_damping > 1e-3 else 0.0
