"""The loop of the paper's Algorithm 1: step, reweight, resample, move."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import effective_share
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.mixing import Mixer, regrow
from torchprobit.samplers.smc.paths import Path
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.resamplers import Resampler
from torchprobit.samplers.smc.step_rules import Progress, StepRule
from torchprobit.samplers.smc.trace import Trace

#: A guard on the steps along a path, for each entry of theta.
MAX_STEPS = 5000
#: A guard on the halvings of one step, after which it is 1e-9 of its length.
MAX_RETREATS = 30
#: A row is stuck if this many steps take it less than this share of the way that it had left. It could then never
#: arrive within MAX_STEPS.
STUCK_STEPS, STUCK_SHARE = 250, 1e-3


@dataclass
class Journey:
    """Where the n rows that are still on a path stand.

    Attributes:
        rows: `[n]`, their numbers.
        theta, end: `[n, L]`; `turn` `[n, 1]` is the entry that advances next.
        step, kept, ess: `[n]`, as `last_step`, `last_ess` and `ess` in Progress.
    """

    start: Density
    goal: Density
    rows: Tensor
    theta: Tensor
    end: Tensor
    turn: Tensor
    step: Tensor
    kept: Tensor
    ess: Tensor

    def __getitem__(self, rows: Tensor) -> "Journey":
        return Journey(*(getattr(self, part.name)[rows] for part in fields(self)))

    def take_turns(self) -> None:
        """Pass the turn to the next entry that has not arrived."""
        order = (self.turn + 1 + torch.arange(self.end.shape[1], device=self.end.device)) % self.end.shape[1]
        self.turn = order.gather(1, (self.theta < self.end).gather(1, order).int().argmax(1, keepdim=True))

    def remaining(self) -> Tensor:
        return (self.end - self.theta).gather(1, self.turn)[:, 0]

    def after(self, step: Tensor) -> Tensor:
        """Theta, with an entry exactly at its end if the step goes that far."""
        theta, end = self.theta.gather(1, self.turn), self.end.gather(1, self.turn)
        return self.theta.scatter(1, self.turn, end.where(step[:, None] >= end - theta, theta + step[:, None]))


@dataclass(frozen=True, kw_only=True)
class Annealer:
    """Takes a population along a path. Each row has a separate theta, and leaves the batch when it arrives.

    If the population has a pilot, that alone decides the steps and the moves. The others then follow a plan that does
    not depend on them, which makes their estimate of the probability unbiased.

    The attributes are settings of SMC; `chain_length` is None unless resampling is waste-free.
    """

    step_rule: StepRule
    resampler: Resampler
    mixer: Mixer
    ess_threshold: float
    ess_target: float
    retreat: bool
    resample_dead: bool
    chain_length: int | None

    def follow(
        self,
        population: Population,
        path: Path,
        ends: tuple[Density, Density],
        generator: torch.Generator,
        trace: Trace,
    ) -> Population:
        """From particles of the first of the `ends` to those of the second. The population passed in is used up."""
        active = population
        length = path.length(*ends)
        n_rows = len(population.points)
        rows = torch.arange(n_rows, device=length.device)
        end = length.view(n_rows, -1)
        step, ess = end.new_full((n_rows,), path.first_step), end.new_full((n_rows,), self.ess_target)
        journey = Journey(*ends, rows, torch.zeros_like(end), end, rows[:, None] * 0 - 1, step, ess, ess)

        def density_after(step: Tensor) -> Density:
            return path.at(journey.start, journey.goal, journey.after(step).view(-1, *length.shape[1:]))

        left = end.sum(1)
        for count in range(MAX_STEPS * end.shape[1]):
            journey.take_turns()
            journey.step = self._next_step(journey, count, path, partial(_ess_kept, active.guide, density_after))
            self._advance(active, journey, density_after, generator)
            name = f"theta_{path.name}"
            theta = journey.theta.sum(1)
            trace.record_theta(name, theta, journey.rows)
            if journey.rows[0] == 0:
                figures = {"ess": journey.kept, "acceptance": active.acceptance, "kappa": active.log_kappa.exp()}
                trace.record(**{name: theta}, **figures, log_prob=active.log_prob)
            going = (journey.theta < journey.end).any(1)
            if not going.any() and active is population:
                return population
            if not going.all():
                population[journey.rows[~going]] = active[~going]
                if not going.any():
                    return population
                active, journey = active[going], journey[going]
            if (count + 1) % STUCK_STEPS == 0:
                before = left[journey.rows]
                left[journey.rows] = (journey.end - journey.theta).sum(1)
                if (left[journey.rows] > (1 - STUCK_SHARE) * before).any():
                    raise ProbitError(
                        "The SMC sampler is stuck: a row's particles no longer move toward its box. Give it more "
                        "particles or moves, unless the box is empty."
                    )
        raise ProbitError(
            f"The SMC sampler did not reach a box in {MAX_STEPS} steps: it is empty, or too unlikely under the present "
            "parameters."
        )

    def _next_step(self, journey: Journey, count: int, path: Path, trial: Callable[[Tensor], Tensor]) -> Tensor:
        figures = journey.step, journey.remaining(), journey.kept, journey.ess
        step = self.step_rule(Progress(self.ess_target, count, path.first_step, *figures, trial))
        if step.shape != journey.step.shape or not ((step > 0) | (figures[1] == 0)).all():
            raise ProbitError(f"{type(self.step_rule).__name__} must return a step above zero for each row.")
        return step.to(journey.step)

    def _advance(
        self,
        population: Population,
        journey: Journey,
        density_after: Callable[[Tensor], Density],
        generator: torch.Generator,
    ) -> None:
        """One step, in place."""
        guide, pilot, mixer = population.guide, population.pilot, self.mixer
        both = [population] if pilot is None else [pilot, population]
        for _ in range(MAX_RETREATS):
            density = density_after(journey.step)
            log_kernels = [density.log_kernel(each.points) for each in both]
            trials = [each.reweighted(log_kernel) for each, log_kernel in zip(both, log_kernels, strict=True)]
            # A row whose particles would all die, or whose guides nearly would, tries again with half the step.
            journey.kept = trials[0][2]
            collapsed = ~((journey.kept > self.retreat * self.ess_target / 2) & (trials[-1][2] > 0))
            if not collapsed.any():
                break
            journey.step = journey.step.where(~collapsed, journey.step.minimum(journey.remaining()) / 2)
        else:
            raise ProbitError("The SMC sampler lost every particle of a row, however short its step.")
        tuning_set = (
            guide[torch.arange(len(journey.rows), device=journey.rows.device)] if mixer.kernel.looks_back else guide
        )
        log_constant = density.log_constant()
        for each, log_kernel, (weights, log_ratio, _) in zip(both, log_kernels, trials, strict=True):
            each.log_prob += log_ratio + log_constant - each.log_constant
            each.log_kernel = log_kernel
            each.log_constant = log_constant.clone()
            each.steps += 1
            each.take_weights(weights)
        journey.theta = journey.after(journey.step)
        journey.ess = effective_share(guide.weights)
        is_resampled = self._is_degenerate(guide) | (self.chain_length is not None)
        if pilot is not None:
            pilot.resample(is_resampled.nonzero()[:, 0], self.resampler, generator)
            mixer.move_pilot(pilot, tuning_set, density, is_resampled, generator)
        if self.chain_length is None:
            rows = is_resampled if pilot is None else is_resampled | self._is_degenerate(population)
            population.resample(rows.nonzero()[:, 0], self.resampler, generator)
        move = mixer.tuned(tuning_set, density, mixer.moves_for(guide, is_resampled))
        if self.chain_length is None:
            move(population, generator)
        else:
            regrow(population, move, self.resampler, self.chain_length, generator)

    def _is_degenerate(self, population: Population) -> Tensor:
        is_uneven = effective_share(population.weights) < self.ess_threshold
        return is_uneven | (population.weights.amin(1) == 0) if self.resample_dead else is_uneven


def _ess_kept(population: Population, density_after: Callable[[Tensor], Density], step: Tensor) -> Tensor:
    return population.reweighted(density_after(step).log_kernel(population.points))[2]
