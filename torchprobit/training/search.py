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

FIRST_RADIUS = 4.0
#: After a step shorter than this, in standard errors, the observed information is worth its cost. For the first few
#: steps the rough one may still arrive by itself.
SHORT_STEP, TRUSTING_STEPS = 0.5, 3
#: The same for a rough information that is overstated, whose steps only creep up on the maximum. After so many it is
#: given up.
SHORT_CREEPING_STEP, ROUGH_STEPS = 1.0, 25
#: So many steps correct the information, if the slope along each fell by at least this share.
MOST_SECANTS, FLATTEST = 16, 0.05
#: Rival starts race until no step promises this much, or for so many steps. Each may hope for so many times what its
#: next step promises beyond the leader's.
RIVAL_GAIN, RIVAL_STEPS, HOPE = 0.1, 20, 10


@dataclass(kw_only=True)
class Search(State):
    """All points but `parameters` are in the working coordinates.

    Attributes:
        working: the model on merged rows.
        seed: of every pass, if the integrator is smooth.
        point: the next to be tried.
        second_start: where to start again if an exact fit ends at a boundary.
        here, step: the last evaluation that was accepted, and the step from it to `point`, unless that is EM's.
        drawn_with: the particles of `here`.
        best: the evaluation whose value is the most surely high.
        gains: of each iteration.
        secants: as in `trust_region`.
        wants_errors: whether the next pass is to take a fresh observed information, for the standard errors.
        stop: why the fit ended: `precise`, `particles` or `stalled`.
    """

    working: Model
    integrator: type[Integrator]
    seed: int
    point: Parameters
    second_start: Parameters | None
    n_particles: int
    for_information: int = FIRST_PARTICLES
    radius: float = FIRST_RADIUS
    here: Evaluation | None = None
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
        self.here = self.step = self.stop = None
        self.wants_errors = False

    def evaluate_point(self, sampler: Sampler, stays_rough: bool = False) -> Evaluation:
        """With the observed information once steps are short, or the rough one has failed."""
        generator, here, step = self.generator, self.here, self.step
        if self.integrator.is_smooth:
            generator = torch.Generator(generator.device).manual_seed(self.seed)
        integrator = self.integrator(sampler, self.n_particles, generator)
        if here is not None and here.information.is_overstated:
            short, has_failed = SHORT_CREEPING_STEP, self.iteration > ROUGH_STEPS
        else:
            short, has_failed = SHORT_STEP / (1 if self.iteration > TRUSTING_STEPS else 5), self.radius < FIRST_RADIUS
        is_short = step is not None and step.size < max(short, SIGNIFICANT * step.error)
        had_observed = here is not None and here.observed is not None
        is_due = (is_short or has_failed or had_observed or self.wants_errors) and not stays_rough
        if here is not None and step is not None and self._keeps_information(here, step, is_due):
            found = evaluate(self.working, self.point, integrator, Wanted(keeps_information=True))
            return found.with_information_of(here, step.distance)
        wanted = Wanted(information=self.for_information * is_due, last=here.information if here else None)
        return evaluate(self.working, self.point, integrator, wanted)

    def _keeps_information(self, here: Evaluation, step: Step, is_due: bool) -> bool:
        if self.is_exact or self.wants_errors or not here.information.can_be_kept:
            return False
        if here.observed is None and (is_due or not here.information.is_overstated):
            return False
        reaches_far = step.is_whole or here.information.is_overstated
        is_near = here.moved + step.distance < (here.information.reach if reaches_far else NEARBY)
        return is_near and not step.is_blurred and step.bend <= step.error

    def consider(self, trial: Evaluation) -> bool:
        """Accept the trial unless it is worse, and adjust the radius by how much of its promise it kept."""
        if (here := self.here) is None:
            self.radius, accepted = max(self.radius, trial.information.first_radius(trial.score)), True
        else:
            step, pack = self.step, self.working.space.pack
            has_same_draws = self.integrator.is_smooth and self.drawn_with == self.n_particles
            noise_gain = 0.0 if step is None or has_same_draws else step.noise_gain
            vector = pack(trial.parameters) - pack(here.parameters) if step is None else step.vector
            gain, gain_se = measured_gain(here, trial, vector, noise_gain)
            accepted = gain > -SIGNIFICANT * gain_se if math.isnan(trial.loglik) else not is_worse(trial, here)
            self.gains.append(max(gain, 0.0) * accepted)
            if step is not None:
                radius = next_radius(self.radius, step.length, step.gain - 2 * noise_gain, gain, gain_se)
                if not accepted:
                    self.radius = min(radius, step.length / 4)
                elif radius < self.radius and trial.moved > NEARBY:  # The fault was the old information's.
                    trial = replace(trial, moved=math.inf)
                elif radius > self.radius or has_same_draws or not self.integrator.is_smooth:
                    self.radius = radius
            self._update_secants(here, trial, vector, accepted, has_same_draws)
        if accepted:
            self.here, self.drawn_with = trial, self.n_particles
            if self.best is None or _assured(trial) > _assured(self.best):
                self.best = trial
        return accepted

    def _update_secants(
        self, here: Evaluation, trial: Evaluation, vector: Tensor, accepted: bool, has_same_draws: bool
    ) -> None:
        """They lapse with a failure, a fresh observed information, or a change in what stands at a bound."""
        at_limit, fall = self.working.space.at_limit, here.score - trial.score
        is_fresh = not (trial.moved or trial.information.is_overstated)
        if not accepted or is_fresh or not at_limit(here.parameters).equal(at_limit(trial.parameters)):
            self.secants = []
        elif has_same_draws and vector @ fall > FLATTEST * (vector @ here.score):
            self.secants = [*self.secants, torch.stack([vector, fall])][-MOST_SECANTS:]

    def propose(self) -> Step:
        """From `here`, and make it the next to be tried."""
        assert self.here is not None
        self.step = propose(self.integrator.coordinates(self.working), self.here, self.radius, self.secants)
        self.point = self.step.parameters
        return self.step

    def race(self, sampler: Sampler, starts: list[Parameters]) -> Parameters:
        """Where the best start has got to. One drops out when it can no longer hope to catch the leader."""
        rivals = [replace(self, point=start, gains=[]) for start in starts]
        for _ in range(RIVAL_STEPS):
            for rival in rivals:
                rival.consider(rival.evaluate_point(sampler, stays_rough=True))
            standings = [(rival.here, rival.propose().gain, rival) for rival in rivals if rival.here]
            standings.sort(key=lambda standing: -standing[0].value)
            leader, its_gain, _ = standings[0]
            rivals = [
                rival
                for here, gain, rival in standings
                if not _assured(leader) - here.value > 1 + HOPE * max(gain - its_gain, gain / 20)
            ]
            if len(rivals) == 1 or all(gain < RIVAL_GAIN for _, gain, _ in standings):
                break
        return rivals[0].point


def _assured(evaluation: Evaluation) -> float:
    return evaluation.value - SIGNIFICANT * evaluation.loglik_se
