"""Newton's method in a trust region, with EM as its fallback and particles set by the precision wanted."""

import math
from dataclasses import replace

import torch

from torchprobit.errors import require_between, require_count, require_flag
from torchprobit.inference.choosing import has_exact_integrals, integrator_for
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import moments_of
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import NEARBY
from torchprobit.inference.likelihood import running_loglik
from torchprobit.invariance import Projected
from torchprobit.model import Parameters
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.space import NEARLY_SINGULAR
from torchprobit.options import option
from torchprobit.training import verdict
from torchprobit.training.ending import Ending, are_equal, has_arrived
from torchprobit.training.method import Components, Estimate, Method, State, sampler_figures
from torchprobit.training.particles import (
    FIRST_PARTICLES,
    after_step,
    error_after,
    left_by,
    next_error,
)
from torchprobit.training.refitting import along_the_boundary
from torchprobit.training.search import FIRST_RADIUS, Search
from torchprobit.training.trust_region import SIGNIFICANT, Step, is_worse, propose

#: A noisy fit has stalled when this many iterations together gain too little. One alone may gain nothing by chance.
PATIENCE = 8
#: Too little is less than this in log-likelihood, which is what one standard error in one parameter is worth.
SMALL_GAIN = 0.5
#: An exact fit ends when a step predicts less than this, which is rounding error.
NO_GAIN = 1e-11
#: A pass with this many particle coordinates takes under a second.
CHEAP_COORDINATES = 2**24


class Accelerated(Method[Search]):
    """Newton's method in a trust region, with few particles while the steps are long, and then as many as the precision
    needs.

    Args:
        precision: the Monte Carlo error allowed in any estimate, in units of its standard error.
        max_particles, max_iterations: bounds on the work.
        quadrature: replace the default sampler by exact integrals where there are any: for up to three normal outcomes,
            a Markov series, members that share one factor, or nested random effects.
    """

    default_sampler = "ghk"
    takes_prior = _takes_any_integrator = _takes_group_covariances = True

    def __init__(
        self, *, precision: float = 0.01, max_particles: int = 8192, max_iterations: int = 100, quadrature: bool = True
    ) -> None:
        require_between("precision", precision, 0, 1)
        require_count("max_particles", max_particles, least=FIRST_PARTICLES)
        require_count("max_iterations", max_iterations)
        require_flag("quadrature", quadrature)
        self.precision, self.max_particles, self.max_iterations = precision, max_particles, max_iterations
        self.quadrature = quadrature

    def _best_start(self, components: Components, state: State, starts: list[Parameters]) -> Parameters:
        generator = torch.Generator(state.generator.device).manual_seed(state.observations.shards.rank)
        search = self.begin(components, replace(state, generator=generator))
        basis = search.working.basis
        return basis.reported(search.best_of_starts(components.sampler, [*map(basis.working, starts)]))

    def begin(self, components: Components, state: State) -> Search:
        model = state.model
        generator = state.generator
        point = _working_point(state)
        integrator = integrator_for(model, point, components.sampler, may_be_exact=self.quadrature)
        state.parameters, again = model.basis.reported(point), None
        is_correlation = model.space.zero_if_independent()
        theta = model.space.values(point)
        if integrator.is_exact and isinstance(model.space, EffectSpace):
            again = model.space.with_larger_effects(point)
        elif integrator.is_exact and model.space.held is None and theta[is_correlation].any():
            again = point.with_sigma_of(model.space.at(theta * ~is_correlation))
        seed = (
            int(torch.randint(2**62, (), generator=generator, device=generator.device)) if integrator.is_smooth else 0
        )
        return Search(
            **vars(state),
            working=(working := model.condensed(integrator.is_exact)),
            for_information=integrator.information_particles(working, components.sampler)[0],
            integrator=integrator,
            seed=seed,
            point=point,
            second_start=again,
            n_particles=integrator.fewest_particles,
        )

    def advance(self, components: Components, state: Search) -> None:
        _follow_parameters(state)
        trial = state.evaluate_point(components.sampler)
        state.wants_errors = False
        state.metrics = {} if state.is_exact else sampler_figures(state.working, state.n_particles, trial.diagnostics)
        state.path = trial.diagnostics.path
        if components.sampler._algorithm is not None:
            state.metrics["loglik"] = trial.loglik * state.working.unit
        else:
            state.metrics["loglik"] = running_loglik(state.working, state.point)
            state.metrics |= {} if math.isnan(trial.loglik) else {"carried_loglik": trial.loglik * state.working.unit}
        after_em = state.step is None
        accepted = state.consider(trial)
        current = state.current
        assert current is not None
        if not accepted and not after_em and state.integrator.gives_moments and state.working.has_m_step:
            state.step, state.point = None, _em_step(components, state, current)
        else:
            step = state.propose()
            state.metrics |= {"step": step.size} | ({} if state.is_exact else {"mc_error": step.error})
        state.stop = self._reason_to_stop(state, current, state.step if accepted else None)
        if (
            state.stop == "stalled"
            and not state.is_exact
            and not verdict.has_run_away(state.working, current.parameters)
        ):
            self._rule_out_noise(components, state)
        if state.stop == "stalled":
            if not (state.is_exact and state.step and state.step.is_full and _is_last(state, state.step)):
                state.point = current.parameters
            _start_again_from_a_boundary(state, current)
        elif state.step is not None and not (state.stop or state.is_exact):
            self._choose_particles(components, state, state.step, current)
        state.finished = state.stop is not None
        state.parameters = state.working.basis.reported(state.point)

    def _ending(self, components: Components, state: Search) -> Ending:
        return Ending(state, components.sampler, self.precision, self.max_particles)

    def _choose_particles(self, components: Components, state: Search, step: Step, current: Evaluation) -> None:
        """Set the particles of the next pass. One that is likely to be the last gets enough for the final results
        too.
        """
        ending = self._ending(components, state)
        counts = (state.n_particles, state.for_information)
        wanted, is_last = next_error(state.working, current, step, self.precision)
        small_gain = max(SMALL_GAIN, _negligible_gain(state))
        n_particles, for_information = after_step(step, wanted, small_gain, counts, ending.most_particles)
        if is_last and ending.may_skip_final_evaluation:
            needed = ending.particles_for_errors(current, step)
            state.wants_errors = needed is not None
            for_information = max(for_information, needed or 0)
            n_particles = max(
                n_particles, for_information, ending.evaluator.loglik_particles(current, state.drawn_with)
            )
        state.n_particles = min(n_particles, self.max_particles)
        state.for_information = for_information

    def _rule_out_noise(self, components: Components, state: Search) -> None:
        """Near a singular sigma, noise alone can stall the steps. If many more particles are cheap, go on with
        those.
        """
        cheap = 2 ** int(math.log2(max(1, CHEAP_COORDINATES / state.working.total_cells())))
        if state.for_information < (enough := min(cheap, *self._ending(components, state).most_particles)):
            state.n_particles = max(state.n_particles, enough)
            state.for_information = enough
            state.stop, state.gains = None, []

    def _reason_to_stop(self, state: Search, current: Evaluation, step: Step | None) -> str | None:
        if verdict.has_run_away(state.working, current.parameters):
            return "stalled"
        if state.is_exact:
            return "stalled" if state.step is not None and _is_last(state, state.step) else None
        if step is not None and step.is_observed and step.is_full:
            if error_after(state.working, current, step) <= self.precision:
                return "precise"
            is_noise = step.information_error <= step.error and step.size < 2 * SIGNIFICANT * step.error
            if state.n_particles >= self.max_particles and is_noise:
                return "particles"
        model = state.working
        patience = PATIENCE
        small_gain = min(SMALL_GAIN, _negligible_gain(state))
        is_cut_short = state.step is None or not state.step.is_full
        is_near_singular = model.prior is None and model.space.least_eigenvalue(current.parameters) < NEARLY_SINGULAR
        if state.integrator.is_smooth:  # Its gains are measured without noise, so even small ones count.
            small_gain = SMALL_GAIN / 10
        elif is_cut_short and is_near_singular:
            patience, small_gain = PATIENCE // 2, _negligible_gain(state)
        return "stalled" if len(state.gains) >= patience and sum(state.gains[-patience:]) < small_gain else None

    def conclude(self, components: Components, state: Search) -> Estimate:
        _follow_parameters(state)
        ending = self._ending(components, state)
        evaluation = ending.final_evaluation(state.point)
        evaluator = ending.evaluator
        step = state.step if state.stop in ("precise", "particles") else None
        mc_error = None if step is None or state.current is None else error_after(state.working, state.current, step)
        if state.best is not None and is_worse(evaluation, state.best):
            state.stop, mc_error = state.stop and "stalled", None
            evaluation = ending.final_evaluation(state.best.parameters)
        elif mc_error and state.current and state.current.moved > NEARBY:
            # The last step used an old information, so the final evaluation may show that it fell short.
            left = propose(evaluator.coordinates, evaluation, FIRST_RADIUS)
            if left.is_full and left.size > SIGNIFICANT * mc_error > 4 * left.error:
                mc_error = max(left.error, left_by(left, evaluation))
                evaluation = evaluator.evaluate(
                    left.parameters, range(state.n_particles, state.n_particles), evaluation.observed
                )
        if (
            state.is_exact
            and state.stop
            and state.working.prior is None
            and _is_stuck_at_boundary(state, evaluation.parameters)
        ):
            other = evaluator.evaluate(
                along_the_boundary(state.working, state.integrator, evaluation.parameters), range(0)
            )
            evaluation = other if other.value > evaluation.value else evaluation
        estimate = verdict.judge(
            state.working,
            state.integrator,
            evaluation,
            state.iteration,
            self._shortfall(state),
            mc_error=mc_error,
            precision=self.precision,
            stalled=state.stop == "stalled",
        )
        if estimate.converged and estimate.mc_error and estimate.mc_error > self.precision:
            limit = "max_iterations" if state.stop is None else "max_particles"
            note = f"The precision reached is {estimate.mc_error:.3f} standard errors, not {self.precision:g}."
            return replace(estimate, notes=[*estimate.notes, f"{note} Raise {option('method.' + limit)} for more."])
        return estimate

    def _recycles(self, state: Search) -> bool:
        return False

    def _idle_settings(self, state: Search) -> dict[str, str]:
        if state.is_exact:
            keys = "sampler", "mstep", "method.precision", "method.max_particles"
            no_quadrature = option("method.quadrature", False, of="Accelerated")
            return dict.fromkeys(
                keys, f"this fit is exact. For particles, use {no_quadrature} or {option('method', 'smc_em')}"
            )
        when = "only when Newton's step fails" if state.integrator.gives_moments else "nowhere in this fit"
        idle = {"mstep": f"{option('method', 'accelerated')} takes an M step {when}. Use {option('method', 'smc_em')}"}
        if not has_exact_integrals(state.working, state.point):
            idle["method.quadrature"] = "this model has no exact integrals"
        return idle

    def _shortfall(self, state: Search) -> str:
        if state.stop is None:
            return f"It met its limit of {self.max_iterations} iterations. Raise {option('method.max_iterations')}."
        if not state.is_exact and state.n_particles >= self.max_particles:
            return f"It met its limit of {self.max_particles} particles. Raise {option('method.max_particles')}."
        remedy = option("prior", "weak") if state.working.prior is None else "a model with fewer parameters"
        return f"The likelihood had ceased to rise, so the data may barely determine the model. Try {remedy}."


def _is_last(state: Search, step: Step) -> bool:
    """Whether this is the last step of an exact fit."""
    return has_arrived(state, step) or step.gain < NO_GAIN


def _negligible_gain(state: Search) -> float:
    """Twice the log-likelihood that is lost when every parameter is out by a tenth of its standard error."""
    return len(state.space) / 100


def _start_again_from_a_boundary(state: Search, current: Evaluation) -> None:
    """A small table may have a higher maximum inside, and exact steps are cheap: try once more from elsewhere."""
    if (point := state.second_start) is None:
        return
    has_vanished = state.working.space.vanished(
        current.parameters, Coordinates(state.working).of_theta(current.information.diagonal())
    ).any()
    if has_vanished or "boundary" in verdict.judge(state.working, state.integrator, current, 0, "", stalled=True).flags:
        state.second_start = None
        state.restart(point)


def _is_stuck_at_boundary(state: Search, point: Parameters) -> bool:
    """Whether the search has stuck at a singular sigma. With only one correlation there is no boundary to move
    along.
    """
    return state.space.n_theta > 1 and state.space.is_singular(point)


def _working_point(state: State) -> Parameters:
    """The state's parameters in working coordinates, held as theta and within its bounds, however they were given."""
    space = state.model.space
    point = state.model.basis.working(state.parameters)
    return point if point._theta is not None and point._theta.space is space else space.unpack(space.pack(point))


def _follow_parameters(state: Search) -> None:
    """Go on from `state.parameters` if a callback, or an older checkpoint, has set them."""
    if not are_equal(state, state.parameters, state.working.basis.reported(state.point)):
        state.restart(_working_point(state))
        state.best = None


def _em_step(components: Components, state: Search, current: Evaluation) -> Parameters:
    """One EM step from the accepted point, for when Newton's step has failed."""
    observations = state.working.observations
    invariance = components.invariance
    space = state.working.space
    is_unrestricted = not isinstance(space, FunctionSpace) and space.entries.equal(
        Projected().space(observations.design).entries
    )
    if is_unrestricted and observations.is_scale_free():
        invariance = Projected()  # The same model, with the longer steps of parameter expansion.
    integrator = state.integrator(components.sampler, state.n_particles, state.generator)
    moments, _ = moments_of(state.working, current.parameters, integrator)
    updated, figures = components.mstep(observations, moments, current.parameters, invariance)
    state.metrics |= figures
    return space.unpack(torch.cat([updated.beta, current.parameters.cuts(), space.values(updated)]))
