"""How far theta `[N]` goes in a step.

The aim is the paper's equation 13, ESS(theta) = ESS*: the step after which a set share of the particles is left.
`ExactESS` solves it. `AsPrinted` is the paper's equation 14, and `RobbinsMonro` applies that to the step's length.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Progress(NamedTuple):
    """Where each row stands on its path. An ESS is a share of the particles.

    Attributes:
        ess_target: the ESS at which a step should aim.
        n_steps, first_step: how many steps have been taken, and the one that the path proposes to begin with.
        last_step, remaining: `[N]`, the last step and the way left.
        last_ess: `[N]`, what the last step alone kept; `ess` is that of the weights after it, before any resampling.
        trial: from steps `[N]` to the ESS `[N]` that they would keep.
    """

    ess_target: float
    n_steps: int
    first_step: float
    last_step: Tensor
    remaining: Tensor
    last_ess: Tensor
    ess: Tensor
    trial: Callable[[Tensor], Tensor]


class StepRule(ABC):
    """Chooses the next density on a path."""

    @abstractmethod
    def __call__(self, progress: Progress) -> Tensor:
        """The next steps `[N]`, each above zero. One that would pass the end stops there."""


class RobbinsMonro(StepRule):
    """The step grows by zeta times the ESS in excess of the target."""

    def __init__(self, zeta: float, least_step: float) -> None:
        self.zeta, self.least_step = zeta, least_step

    def __call__(self, progress: Progress) -> Tensor:
        last_step, excess = progress.last_step, progress.last_ess - progress.ess_target
        # A row that had to go below the least step climbs back by doubling.
        floor = (2 * last_step).clamp(max=self.least_step)
        return (last_step + self.zeta * excess).clamp(floor, 4 * last_step)


class AsPrinted(RobbinsMonro):
    """The step is zeta times the ESS in excess of the target, or the least step if that is more."""

    def __call__(self, progress: Progress) -> Tensor:
        if not progress.n_steps:
            return progress.last_step
        return (self.zeta * (progress.ess - progress.ess_target)).clamp(min=self.least_step)


class ExactESS(StepRule):
    """Solves the ESS equation by bisection."""

    halvings = 12

    def __call__(self, progress: Progress) -> Tensor:
        remaining, trial = progress.remaining, progress.trial
        arrives = trial(remaining) >= progress.ess_target
        if arrives.all():
            return remaining
        short, long = torch.zeros_like(remaining), remaining
        for _ in range(self.halvings):
            middle = (short + long) / 2
            enough = trial(middle) >= progress.ess_target
            short, long = middle.where(enough, short), long.where(enough, middle)
        return remaining.where(arrives, long)


class FixedSchedule(StepRule):
    """Every step is as long as the path's first."""

    def __call__(self, progress: Progress) -> Tensor:
        return torch.full_like(progress.remaining, progress.first_step)
