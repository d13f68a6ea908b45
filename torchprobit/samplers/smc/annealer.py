"""The loop of the paper's Algorithm 1: step, reweight, resample, move."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import effective_share
from torchprobit.numerics.resampling import Scheme
from torchprobit.samplers.smc.kernels import Kernel
from torchprobit.samplers.smc.paths import Path
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.step_rules import Progress, StepRule

MAX_STEPS = 5000
MAX_RETREATS = 30


class Trace:
    """The first row's figures at each step."""

    def __init__(self) -> None:
        self.steps: list[dict[str, Tensor]] = []

    def record(self, **figures: Tensor) -> None:
        self.steps.append({name: values[0].double().clone() for name, values in figures.items()})

    def stacked(self) -> dict[str, Tensor]:
        """Each figure `[steps]`; a path's theta is NaN at the steps of the other paths."""
        blanks = {name: value * torch.nan for step in self.steps for name, value in step.items()}
        return {name: torch.stack([step.get(name, blank) for step in self.steps]) for name, blank in blanks.items()}


@dataclass(frozen=True, kw_only=True)
class Annealer:
    """Takes a population along a path. Each row has its own theta, and leaves the batch when it arrives."""

    step_rule: StepRule
    scheme: Scheme
    kernel: Kernel
    moves: int
    ess_threshold: float

    def follow(self, population: Population, path: Path, generator: torch.Generator, trace: Trace) -> Population:
        """The population at the path's end. The one passed in is used up."""
        active, rows = population, torch.arange(len(path.end), device=path.end.device)
        theta, step = torch.zeros_like(path.end), torch.full_like(path.end, path.first_step)
        kept = torch.full_like(theta, self.ess_threshold)
        for _ in range(MAX_STEPS):
            trial = partial(_ess_kept, active, path, rows, theta)
            step = self.step_rule(Progress(path.first_step, step, kept, path.end[rows] - theta, trial))
            theta, step, kept = self._advance(active, path, rows, theta, step, generator)
            if rows[0] == 0:
                figures = {"ess": kept, "acceptance": active.acceptance, "kappa": active.log_kappa.exp()}
                trace.record(**{f"theta_{path.name}": theta}, **figures, log_prob=active.log_prob)
            going = theta < path.end[rows]
            if not going.any() and active is population:
                return population
            if not going.all():
                population[rows[~going]] = active[~going]
                active, rows, theta, step, kept = active[going], rows[going], theta[going], step[going], kept[going]
                if not len(rows):
                    return population
        raise ProbitError(
            f"The SMC sampler did not reach a box in {MAX_STEPS} steps: it is empty, or too unlikely under the present "
            "parameters."
        )

    def _advance(
        self, population: Population, path: Path, rows: Tensor, theta: Tensor, step: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One step. Returns the new theta, the step taken and the ESS share it kept."""
        for _ in range(MAX_RETREATS):
            reached = _reach(path, rows, theta, step)
            density = path.at(rows, reached)
            log_kernel = density.log_kernel(population.points)
            weights, log_ratio, kept = population.reweighted(log_kernel)
            # A row whose particles would all die, or nearly, tries again with half the step.
            collapsed = ~(kept >= self.ess_threshold / 2)
            if not collapsed.any():
                break
            step = step.where(~collapsed, (reached - theta) / 2)
        else:
            raise ProbitError("The SMC sampler lost every particle of a row, however short its step.")
        log_constant = density.log_constant()
        population.log_prob += log_ratio + log_constant - population.log_constant
        population.weights, population.log_kernel, population.log_constant = weights, log_kernel, log_constant
        population.steps += 1
        degenerate = (effective_share(weights) < self.ess_threshold) | (weights.amin(1) == 0)
        if degenerate.any():
            population.resample(degenerate.nonzero().squeeze(1), self.scheme, generator)
        self.kernel(population, density, self.moves, generator)
        return reached, step, kept


def _reach(path: Path, rows: Tensor, theta: Tensor, step: Tensor) -> Tensor:
    """Theta after the step, and exactly the end if the step goes that far."""
    end = path.end[rows]
    return end.where(step >= end - theta, theta + step)


def _ess_kept(population: Population, path: Path, rows: Tensor, theta: Tensor, step: Tensor) -> Tensor:
    return population.reweighted(path.at(rows, _reach(path, rows, theta, step)).log_kernel(population.points))[2]
