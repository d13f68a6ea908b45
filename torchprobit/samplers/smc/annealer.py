"""The loop of the paper's Algorithm 1: step, reweight, resample, move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import effective_share
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import Kernel
from torchprobit.samplers.smc.paths import Path
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.resamplers import Resampler
from torchprobit.samplers.smc.step_rules import Progress, StepRule
from torchprobit.samplers.smc.trace import Trace

#: For each entry of theta.
MAX_STEPS = 5000
MAX_RETREATS = 30
#: Waste-free resampling keeps at least so many chains, which the kernels move at once.
FEWEST_CHAINS = 16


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
        own, end = self.theta.gather(1, self.turn), self.end.gather(1, self.turn)
        return self.theta.scatter(1, self.turn, end.where(step[:, None] >= end - own, own + step[:, None]))


@dataclass(frozen=True, kw_only=True)
class Annealer:
    """Takes a population along a path. Each row has its own theta, and leaves the batch when it arrives.

    The attributes are settings of SMC; `chain_length` is None unless resampling is waste-free.
    """

    step_rule: StepRule
    resampler: Resampler
    kernel: Kernel
    moves: int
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
        active, length, n_rows = population, path.length(*ends), len(population.points)
        rows, end = torch.arange(n_rows, device=length.device), length.view(n_rows, -1)
        step, ess = end.new_full((n_rows,), path.first_step), end.new_full((n_rows,), self.ess_target)
        journey = Journey(*ends, rows, torch.zeros_like(end), end, rows[:, None] * 0 - 1, step, ess, ess)

        def density_after(step: Tensor) -> Density:
            return path.at(journey.start, journey.goal, journey.after(step).view(-1, *length.shape[1:]))

        for count in range(MAX_STEPS * end.shape[1]):
            journey.take_turns()
            journey.step = self._next_step(journey, count, path, partial(_ess_kept, active, density_after))
            self._advance(active, journey, density_after, generator)
            trace.record_theta(name := f"theta_{path.name}", theta := journey.theta.sum(1), journey.rows)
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
        for _ in range(MAX_RETREATS):
            density = density_after(journey.step)
            log_kernel = density.log_kernel(population.points)
            weights, log_ratio, journey.kept = population.reweighted(log_kernel)
            # A row whose particles would all die, or nearly, tries again with half the step.
            collapsed = ~(journey.kept > self.retreat * self.ess_target / 2)
            if not collapsed.any():
                break
            journey.step = journey.step.where(~collapsed, journey.step.minimum(journey.remaining()) / 2)
        else:
            raise ProbitError("The SMC sampler lost every particle of a row, however short its step.")
        kernel = self.kernel.tuned(population, density) if self.kernel.looks_back else None
        log_constant = density.log_constant()
        population.log_prob += log_ratio + log_constant - population.log_constant
        population.weights, population.log_kernel, population.log_constant = weights, log_kernel, log_constant
        population.steps += 1
        journey.theta, journey.ess = journey.after(journey.step), effective_share(weights)
        degenerate = journey.ess < self.ess_threshold
        degenerate = degenerate | (weights.amin(1) == 0) if self.resample_dead else degenerate
        if self.chain_length is None and degenerate.any():
            population.resample(degenerate.nonzero().squeeze(1), self.resampler, generator)
        kernel = kernel or self.kernel.tuned(population, density)
        if self.chain_length is None:
            kernel.apply(population, density, self.moves, generator)
        else:
            self._regrow(population, kernel, density, self.chain_length, generator)

    def _regrow(
        self, population: Population, kernel: Kernel, density: Density, length: int, generator: torch.Generator
    ) -> None:
        """Waste-free SMC (Dau and Chopin 2022): resample a few particles, and keep every state of their chains."""
        size = population.points.shape[2]
        n_chains = min(size // 2, max(FEWEST_CHAINS, math.ceil(size / length)))
        heads, states, shares = population.offspring(n_chains, self.resampler, generator), [], []
        for index in range(length := math.ceil(size / n_chains)):
            if index:
                kernel.apply(heads, density, self.moves, generator)
                shares.append(heads.acceptance)
            states.append(torch.cat([heads.points, heads.log_kernel[:, None]], dim=1))
        # A chain's states stay side by side. Where there are too many, some chains lose their first.
        places = torch.arange(n_chains * length, device=heads.points.device)
        kept = (places % length > 0) | (places // length >= len(places) - size)
        grown = torch.stack(states, dim=3).flatten(2)[..., kept]
        population.points, population.log_kernel = grown[:, :-1].contiguous(), grown[:, -1].contiguous()
        population.weights = torch.full_like(population.weights, 1 / size)
        population.log_kappa, population.acceptance = heads.log_kappa, torch.stack(shares).mean(0)


def _ess_kept(population: Population, density_after: Callable[[Tensor], Density], step: Tensor) -> Tensor:
    return population.reweighted(density_after(step).log_kernel(population.points))[2]
