"""Steps that begin like EM's and end as Newton's.

A step is damped by a multiple of the complete information, which falls while steps gain what they promise. Far from
the maximum the information is a rough one, and near it the last is kept for as long as the point stays close. Every
pass has the same random numbers, so the change in the score along a step can correct a rough or an old information.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.factors.evaluation import FactorEvaluation, evaluate
from torchprobit.inference.factors.layout import Layout
from torchprobit.model import Parameters
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.model import Model
from torchprobit.model.responses import Response
from torchprobit.model.space import ParameterSpace
from torchprobit.options import option
from torchprobit.training.factors import verdict
from torchprobit.training.factors.start import starting_points
from torchprobit.training.factors.steps import FactorStep, has_walls, propose, request
from torchprobit.training.method import Components, Estimate, Method, State
from torchprobit.training.particles import LEFT_BY_A_STEP, particles_for
from torchprobit.training.start import checked_start
from torchprobit.training.trust_region import SIGNIFICANT

FIRST_PARTICLES, FIRST_DAMPING, LEAST_DAMPING = 64, 0.1, 1e-7
#: The information is rough until a step is shorter than this many standard errors, or for so many iterations.
SHORT_STEP, ROUGH_ITERATIONS = 1.0, 25
#: Walls make that term noisy, so a step then takes only this share of it.
WITH_WALLS = 0.85
#: The share of its length that a step leaves if its information was overstated.
LEFT_BY_A_SHORT_STEP = 0.5
#: Within this distance in latent units, the last information will do for a step.
KEPT_WITHIN = 0.3
#: With so many for the score the information gets more too, since its noise would overstate the score's error.
MANY_PARTICLES = 1024
#: Rival starts race until no step promises this much, or for so many steps. Each may hope for so many
#: times what its next step promises beyond the leader's.
RIVAL_GAIN, RIVAL_STEPS, HOPE = 0.1, 20, 10
#: A fit has stalled when so many iterations together gain less than this.
PATIENCE, SMALL_GAIN = 10, 0.05
#: So many steps correct the information, if the slope along each fell by at least this share.
MOST_SECANTS, FLATTEST = 8, 0.05


@dataclass(kw_only=True)
class Climb:
    """Attributes:
    point, here, step: the next to be tried, the last that was accepted, and the step between them.
    is_rough, effort: whether the next information leaves out its costly term, and the effort of the last.
    secants: as in `steps`. One needs two passes with the same particles, and `here` was `drawn_with` so many.
    """

    point: Tensor
    n_particles: int = FIRST_PARTICLES
    damping: float = FIRST_DAMPING
    is_rough: bool = True
    here: FactorEvaluation | None = None
    step: FactorStep | None = None
    gains: list[float] = field(default_factory=list)
    secants: list[Tensor] = field(default_factory=list)
    drawn_with: int = 0
    effort: int = 1

    def advance(self, layout: Layout, seed: int) -> FactorEvaluation:
        """Try the point, and choose the next. One seed for all passes keeps noise out of their differences."""
        here, step, generator = self.here, self.step, torch.Generator(self.point.device).manual_seed(seed)
        is_walled = has_walls(layout, self.point)
        effort = verdict.EFFORT if self.n_particles >= MANY_PARTICLES and not is_walled else 1
        if here and step and here.moved + step.length < KEPT_WITHIN and self._trusts(here) and effort <= self.effort:
            trial = evaluate(layout, self.point, self.n_particles, generator)
            trial = replace(
                trial, curvature=here.curvature, of_variance=here.of_variance, moved=here.moved + step.length
            )
        else:
            share = 0.0 if self.is_rough else WITH_WALLS if is_walled else 1.0
            wanted = request(layout, self.point, here.curvature if here else None, share, effort)
            self.effort = effort
            trial = evaluate(layout, self.point, self.n_particles, generator, wanted)
        self.here = trial if here is None or step is None or self._accepts(here, step, trial) else here
        assert self.here.curvature is not None
        if (least := self.here.curvature.least) <= 0:
            self.damping = max(self.damping, min(-least, FIRST_DAMPING))
        if self.here is not trial or (trial.of_variance == 1 and not trial.moved):
            self.secants = []
        elif here and step and self.drawn_with == self.n_particles:
            secant = torch.stack([step.step, here.score - trial.score])
            if secant[0] @ secant[1] > FLATTEST * (step.step @ here.score):
                self.secants = [*self.secants, secant][-MOST_SECANTS:]
        self.drawn_with = self.n_particles if self.here is trial else self.drawn_with
        self.step = propose(layout, self.here, self.damping, self.secants)
        self.point = self.step.point
        return trial

    def _trusts(self, here: FactorEvaluation) -> bool:
        is_sound = here.of_variance > 0 and here.curvature is not None and here.curvature.least > 0
        return is_sound and self.damping < FIRST_DAMPING / 10

    def _accepts(self, here: FactorEvaluation, step: FactorStep, trial: FactorEvaluation) -> bool:
        """As `trust_region.measured_gain`, by the values or by the slopes."""
        gain, gain_se = trial.value - here.value, math.hypot(trial.loglik_se, here.loglik_se)
        by_slopes = float((step.step @ torch.cat([here.noise, trial.noise], dim=1)).norm()) / 2
        noise_gain = 0.0 if self.drawn_with == self.n_particles else step.noise_gain  # The same noise cancels.
        if not (is_worse := gain < -SIGNIFICANT * gain_se) and step.gain < 10 * gain_se and by_slopes < gain_se:
            gain, gain_se = float((here.score + trial.score) @ step.step) / 2 - noise_gain, by_slopes
        promise, at_best = step.gain - 2 * noise_gain, gain + 2 * gain_se
        if is_worse or at_best < promise / 4:
            self.damping = max(4 * self.damping, 0.01)
        elif at_best > promise / 2:
            self.damping = max(self.damping / 8, LEAST_DAMPING)
        self.gains.append(0.0 if is_worse else max(gain, 0.0))
        return not is_worse


@dataclass(kw_only=True)
class FactorState(State):
    """Attributes: `working`, the model on merged rows; `stop`, as in AcceleratedState."""

    working: Model
    climb: Climb
    seed: int
    stop: str | None = None


class FactorNewton(Method[FactorState]):
    """It has the settings of Accelerated."""

    default_sampler = "factors"
    takes_prior = True

    def __init__(
        self, *, precision: float = 0.01, max_particles: int = 8192, max_iterations: int = 100, quadrature: bool = True
    ) -> None:
        self.precision, self.max_iterations = precision, max_iterations
        self.max_particles = max(FIRST_PARTICLES, max_particles // 32 * 32)

    def _start(
        self, model: Model, space: ParameterSpace, start: str | Parameters, response: Response
    ) -> tuple[Parameters, float | None]:
        if isinstance(start, Parameters):
            return checked_start(start, space, response, model.observations.weights.new_ones(space.n_outcomes)), None
        layout = layout_of(model.on(model.observations.balanced()))
        return model.basis.reported(layout.parameters(_winner(layout, starting_points(layout)))), None

    def begin(self, components: Components, state: State) -> FactorState:
        working = state.model.on(state.model.observations.balanced())
        seed = int(torch.randint(2**62, (), generator=state.generator, device=state.generator.device))
        return FactorState(**vars(state), working=working, climb=_climb_from(working, state), seed=seed)

    def advance(self, components: Components, state: FactorState) -> None:
        layout = layout_of(state.working)
        if not _is_at(state, layout):  # A callback has set the parameters.
            state.climb = _climb_from(state.working, state)
        climb, n_particles = state.climb, state.climb.n_particles
        trial, here, step = climb.advance(layout, state.seed), climb.here, climb.step
        assert here is not None
        assert step is not None
        loglik = trial.loglik * state.working.unit
        state.metrics = {"particles": n_particles, "ess": trial.ess, "loglik": loglik}
        state.metrics |= {"step": step.size, "mc_error": step.error}
        left = step.size * (LEFT_BY_A_STEP if here.of_variance == 1 else LEFT_BY_A_SHORT_STEP)
        if here is trial and here.of_variance and step.is_whole:
            if max(step.error, left) <= self.precision:
                state.stop = "precise"
            elif n_particles == self.max_particles and step.size < 2 * SIGNIFICANT * step.error:
                state.stop = "particles"
        if state.stop is None and len(climb.gains) >= PATIENCE and sum(climb.gains[-PATIENCE:]) < SMALL_GAIN:
            state.stop, climb.point = "stalled", here.point
        climb.is_rough &= step.size > max(SHORT_STEP, SIGNIFICANT * step.error) and state.iteration < ROUGH_ITERATIONS
        wanted = max(self.precision, left)
        climb.n_particles = max(n_particles, particles_for(wanted, step.error, n_particles, self.max_particles))
        state.finished = state.stop is not None
        state.parameters = state.working.basis.reported(layout.parameters(climb.point))

    def conclude(self, components: Components, state: FactorState) -> Estimate:
        layout = layout_of(state.working)
        climb = state.climb if _is_at(state, layout) else _climb_from(state.working, state)
        look = verdict.look_closely(layout, climb.point, climb.here, climb.n_particles, state.generator)
        if climb.here and look.value < climb.here.value - SIGNIFICANT * math.hypot(
            look.loglik_se, climb.here.loglik_se
        ):
            look = verdict.look_closely(layout, climb.here.point, climb.here, climb.n_particles, state.generator)
        mc_error = climb.step.error if climb.step and state.stop in ("precise", "particles") else None
        if (
            mc_error
            and (left := propose(layout, look, 0.0)).is_whole
            and left.size > SIGNIFICANT * mc_error > 4 * left.error
        ):
            # The last step's curvature was too old, and this finer look shows what it left.
            look = verdict.look_closely(layout, left.point, look, climb.n_particles, state.generator)
            mc_error = max(left.error, LEFT_BY_A_STEP * left.size)
        limit = "max_iterations" if state.stop is None else "max_particles" * (climb.n_particles == self.max_particles)
        return verdict.judge(layout, look, state.iteration, mc_error, self.precision, limit)

    def _idle_settings(self, state: FactorState) -> dict[str, str]:
        return dict.fromkeys(
            ["mstep", "method.quadrature"], f"{option('sampler', 'factors')} takes damped Newton steps throughout"
        )


def layout_of(model: Model) -> Layout:
    if not isinstance(model.space, FactorSpace) or model.observations.family.n_radii:
        raise ProbitError(
            f"{option('sampler', 'factors')} is for {option('covariance', 'factor')}, with a normal latent vector."
        )
    return Layout(model, model.space.pattern.factors)


def _climb_from(model: Model, state: State) -> Climb:
    assert isinstance(model.space, FactorSpace)
    locations = model.basis.working(state.parameters).locations()
    layout = layout_of(model)
    climb = Climb(point=layout.point(locations, model.space.loadings(state.parameters)))
    state.parameters = model.basis.reported(layout.parameters(climb.point))
    return climb


def _is_at(state: FactorState, layout: Layout) -> bool:
    own = state.working.basis.reported(layout.parameters(state.climb.point))
    return own.locations().equal(state.parameters.locations()) and own.sigma.equal(state.parameters.sigma)


def _winner(layout: Layout, points: list[Tensor]) -> Tensor:
    """The starts race, and one drops out when it can no longer hope to catch the leader."""
    climbs, rank = [Climb(point=point) for point in points], layout.model.observations.shards.rank
    for _ in range(RIVAL_STEPS if len(points) > 1 else 0):
        for climb in climbs:  # With the same random numbers, which steadies the comparison.
            climb.advance(layout, rank)
        standings = [(climb.here.value, climb.step.gain, climb) for climb in climbs if climb.here and climb.step]
        standings.sort(key=lambda standing: -standing[0])
        best, its_gain, _ = standings[0]
        climbs = [
            climb for value, gain, climb in standings if best - value < 1 + HOPE * max(gain - its_gain, gain / 20)
        ]
        if len(climbs) == 1 or all(gain < RIVAL_GAIN for _, gain, _ in standings):
            break
    return climbs[0].point
