"""The search for a maximum, one pass over the rows at a time.

Far from the maximum a pass brings only a rough information. Near it the observed one is taken, and kept for as long as
the point stays close. If the integrator is smooth, every pass has the same random numbers, and the change in the score
along a step can then correct a rough or an old information.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.inference.e_step import Integrator, Wanted
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.inference.information import NEARBY
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.samplers import Sampler
from torchprobit.training.method import State
from torchprobit.training.particles import FIRST_PARTICLES
from torchprobit.training.trust_region import SIGNIFICANT, Step, is_worse, measured_gain, next_radius, propose

#: The first trust radius, in latent units. It is wide, since `Coordinates.is_safe` limits the steps too.
FIRST_RADIUS = 4.0
#: After a step shorter than this, in standard errors, the observed information is worth its cost.
SHORT_STEP = 0.5
#: For this many first steps that length is a fifth as long, since the rough information may yet converge alone.
TRUSTING_STEPS = 3
#: The same length if the rough information ignores some of what is unobserved, so that its steps fall short.
SHORT_CREEPING_STEP = 1.0
#: Such an information is given up after this many steps.
ROUGH_STEPS = 25
#: The memory of L-BFGS: the last steps that correct the information.
MOST_SECANTS = 16
#: A step is used only if the slope along it fell by this share, which keeps the correction positive definite.
FLATTEST = 0.05
#: Several starts are advanced side by side until no step predicts this much gain.
STARTS_GAIN = 0.1
#: Or for at most this many steps.
STARTS_STEPS = 20
#: A start's remaining gain is taken to be at most this multiple of what its next step predicts beyond the leader's. It
#: is generous, since dropping the best start would be an error.
REMAINING_GAIN_FACTOR = 10


@dataclass(kw_only=True)
class Search(State):
    """The state of the search. All points but `parameters` are in the working coordinates.

    Attributes:
        working: the model on merged rows.
        seed: of every pass, if the integrator is smooth.
        point: the next to be tried.
        second_start: where to start again if an exact fit ends at a boundary.
        current, step: the last evaluation that was accepted, and the step from it to `point`, unless that is EM's.
        drawn_with: the particles of `current`.
        best: the evaluation with the highest lower confidence bound on its value.
        gains: of each iteration.
        secants: as in `trust_region`.
        for_information: the particles of the next observed information.
        wants_errors: whether the next pass is to take a fresh observed information, for the standard errors.
        stop: why the fit ended: it is `precise`; it ran out of `particles`; or it has `stalled`, which means that
            further steps would gain nothing. Every exact fit ends as that, and so does one that diverges.
    """

    working: Model
    integrator: type[Integrator]
    seed: int
    point: Parameters
    second_start: Parameters | None
    n_particles: int
    for_information: int = FIRST_PARTICLES
    radius: float = FIRST_RADIUS
    current: Evaluation | None = None
    step: Step | None = None
    drawn_with: int = 0
    best: Evaluation | None = None
    gains: list[float] = field(default_factory=list)
    secants: list[Tensor] = field(default_factory=list)
    wants_errors: bool = False
    stop: str | None = None

    @property
    def is_exact(self) -> bool:
        return self.integrator.is_exact

    def restart(self, point: Parameters) -> None:
        self.point, self.radius, self.secants = point, FIRST_RADIUS, []
        self.current = self.step = self.stop = None
        self.wants_errors = False

    def evaluate_point(self, sampler: Sampler, stays_rough: bool = False) -> Evaluation:
        """Evaluate the next point. The observed information is taken once steps are short, or the rough one has
        failed.
        """
        generator, current, step = self.generator, self.current, self.step
        if self.integrator.is_smooth:
            generator = torch.Generator(generator.device).manual_seed(self.seed)
        integrator = self.integrator(sampler, self.n_particles, generator)
        if current is not None and current.information.is_overstated:
            short, has_failed = SHORT_CREEPING_STEP, self.iteration > ROUGH_STEPS
        else:
            short = SHORT_STEP / (1 if self.iteration > TRUSTING_STEPS else 5)
            has_failed = self.radius < FIRST_RADIUS
        is_short = step is not None and step.size < max(short, SIGNIFICANT * step.error)
        had_observed = current is not None and current.observed is not None
        is_due = (is_short or has_failed or had_observed or self.wants_errors) and not stays_rough
        if current is not None and step is not None and self._keeps_information(current, step, is_due):
            found = evaluate(self.working, self.point, integrator, Wanted(keeps_information=True))
            return found.with_information_of(current, step.distance)
        wanted = Wanted(information=self.for_information * is_due, last=current.information if current else None)
        return evaluate(self.working, self.point, integrator, wanted)

    def _keeps_information(self, current: Evaluation, step: Step, is_due: bool) -> bool:
        if self.is_exact or self.wants_errors or not current.information.can_be_kept:
            return False
        if current.observed is None and (is_due or not current.information.is_overstated):
            return False
        reaches_far = step.is_full or current.information.is_overstated
        is_near = current.moved + step.distance < (current.information.reach if reaches_far else NEARBY)
        return is_near and not step.is_noise_limited and step.information_error <= step.error

    def consider(self, trial: Evaluation) -> bool:
        """Accept the trial unless it is worse, and adjust the radius by the ratio of actual to predicted gain."""
        if (current := self.current) is None:
            self.radius = max(self.radius, trial.information.first_radius(trial.score))
            accepted = True
        else:
            step, pack = self.step, self.working.space.pack
            has_same_draws = self.integrator.is_smooth and self.drawn_with == self.n_particles
            noise_gain = 0.0 if step is None or has_same_draws else step.noise_gain
            vector = pack(trial.parameters) - pack(current.parameters) if step is None else step.vector
            gain, gain_se = measured_gain(current, trial, vector, noise_gain)
            accepted = gain > -SIGNIFICANT * gain_se if math.isnan(trial.loglik) else not is_worse(trial, current)
            self.gains.append(max(gain, 0.0) * accepted)
            if step is not None:
                radius = next_radius(self.radius, step.length, step.gain - 2 * noise_gain, gain, gain_se)
                if not accepted:
                    self.radius = min(radius, step.length / 4)
                # The old information is to blame, so it is dropped and the radius stays.
                elif radius < self.radius and trial.moved > NEARBY:
                    trial = replace(trial, moved=math.inf)
                elif radius > self.radius or has_same_draws or not self.integrator.is_smooth:
                    self.radius = radius
            self._update_secants(current, trial, vector, accepted, has_same_draws)
        if accepted:
            self.current, self.drawn_with = trial, self.n_particles
            if self.best is None or _lower_bound(trial) > _lower_bound(self.best):
                self.best = trial
        return accepted

    def _update_secants(
        self, current: Evaluation, trial: Evaluation, vector: Tensor, accepted: bool, has_same_draws: bool
    ) -> None:
        """Remember this step. All are forgotten after a failure, a fresh information, or a change in the active
        bounds.
        """
        at_limit, fall = self.working.space.at_limit, current.score - trial.score
        is_fresh = not (trial.moved or trial.information.is_overstated)
        if not accepted or is_fresh or not at_limit(current.parameters).equal(at_limit(trial.parameters)):
            self.secants = []
        elif has_same_draws and vector @ fall > FLATTEST * (vector @ current.score):
            self.secants = [*self.secants, torch.stack([vector, fall])][-MOST_SECANTS:]

    def propose(self) -> Step:
        """Propose a step from the accepted point, and make its end the next point to be tried."""
        assert self.current is not None
        self.step = propose(self.integrator.coordinates(self.working), self.current, self.radius, self.secants)
        self.point = self.step.parameters
        return self.step

    def best_of_starts(self, sampler: Sampler, starts: list[Parameters]) -> Parameters:
        """Advance several starts side by side, and return where the best has got to.

        A start is dropped once its likely remaining gain would not catch the leader.
        """
        candidates = [replace(self, point=start, gains=[]) for start in starts]
        for _ in range(STARTS_STEPS):
            for candidate in candidates:
                candidate.consider(candidate.evaluate_point(sampler, stays_rough=True))
            standings = [
                (candidate.current, candidate.propose().gain, candidate)
                for candidate in candidates
                if candidate.current
            ]
            standings.sort(key=lambda standing: -standing[0].value)
            leader, its_gain, _ = standings[0]
            candidates = [
                candidate
                for current, gain, candidate in standings
                if not _lower_bound(leader) - current.value
                > 1 + REMAINING_GAIN_FACTOR * max(gain - its_gain, gain / 20)
            ]
            if len(candidates) == 1 or all(gain < STARTS_GAIN for _, gain, _ in standings):
                break
        return candidates[0].point


def _lower_bound(evaluation: Evaluation) -> float:
    """A lower confidence bound on the evaluation's value."""
    return evaluation.value - SIGNIFICANT * evaluation.loglik_se
