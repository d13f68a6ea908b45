"""How far theta `[N]` goes in a step.

The aim is the paper's equation 13, ESS(theta) = ESS*: the step after which a set share of the particles is left.
`ExactESS` solves it, and `RobbinsMonro` follows it by stochastic approximation, after the paper's equation 14.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Progress(NamedTuple):
    """Where each row stands on its path.

    Attributes:
        last_step, last_ess, remaining: `[N]`, the last step, the share of the ESS that it kept, and the way left.
        trial: from steps `[N]` to the share of the ESS `[N]` that they would keep.
    """

    first_step: float
    last_step: Tensor
    last_ess: Tensor
    remaining: Tensor
    trial: Callable[[Tensor], Tensor]


class StepRule(ABC):
    """Aims at keeping the share `ess_target` of the ESS in each step."""

    def __init__(self, ess_target: float) -> None:
        self.ess_target = ess_target

    @abstractmethod
    def __call__(self, progress: Progress) -> Tensor:
        """The next steps `[N]`."""


class RobbinsMonro(StepRule):
    """The paper's rule: the step grows by zeta times the ESS in excess of the target."""

    zeta = 2.0
    smallest_step = 0.02

    def __call__(self, progress: Progress) -> Tensor:
        last_step, last_ess = progress.last_step, progress.last_ess
        # A row that had to go below the smallest step climbs back by doubling.
        floor = (2 * last_step).clamp(max=self.smallest_step)
        return (last_step + self.zeta * (last_ess - self.ess_target)).clamp(floor, 4 * last_step)


class ExactESS(StepRule):
    """Solves the ESS equation by bisection."""

    halvings = 12

    def __call__(self, progress: Progress) -> Tensor:
        remaining, trial = progress.remaining, progress.trial
        arrives = trial(remaining) >= self.ess_target
        if arrives.all():
            return remaining
        short, long = torch.zeros_like(remaining), remaining
        for _ in range(self.halvings):
            middle = (short + long) / 2
            enough = trial(middle) >= self.ess_target
            short, long = middle.where(enough, short), long.where(enough, middle)
        return remaining.where(arrives, long)


class FixedSchedule(StepRule):
    """Every step is as long as the path's first."""

    def __call__(self, progress: Progress) -> Tensor:
        return torch.full_like(progress.remaining, progress.first_step)


STEP_RULES: dict[str, Callable[[float], StepRule]] = {
    "robbins_monro": RobbinsMonro,
    "exact": ExactESS,
    "fixed": FixedSchedule,
}
