"""How far theta goes in a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

#: From steps `[N]` to the share of the ESS `[N]` that they would keep.
Trial = Callable[[Tensor], Tensor]


class StepRule(ABC):
    """Aims at keeping the share `ess_target` of the ESS in each step."""

    def __init__(self, ess_target: float) -> None:
        self.ess_target = ess_target

    @abstractmethod
    def __call__(self, last_step: Tensor, last_ess: Tensor, remaining: Tensor, trial: Trial) -> Tensor:
        """The next steps, from the last ones, the ESS share that those kept, and the way left. All are `[N]`."""


class RobbinsMonro(StepRule):
    """The paper's rule: the step grows by zeta times the ESS in excess of the target."""

    zeta = 2.0
    smallest_step = 0.02

    def __call__(self, last_step: Tensor, last_ess: Tensor, remaining: Tensor, trial: Trial) -> Tensor:
        # A row that had to go below the smallest step climbs back by doubling.
        floor = (2 * last_step).clamp(max=self.smallest_step)
        return (last_step + self.zeta * (last_ess - self.ess_target)).clamp(floor, 4 * last_step)


class ExactESS(StepRule):
    """Solves the ESS equation by bisection."""

    halvings = 12

    def __call__(self, last_step: Tensor, last_ess: Tensor, remaining: Tensor, trial: Trial) -> Tensor:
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

    def __call__(self, last_step: Tensor, last_ess: Tensor, remaining: Tensor, trial: Trial) -> Tensor:
        return last_step


STEP_RULES: dict[str, Callable[[float], StepRule]] = {
    "robbins_monro": RobbinsMonro,
    "exact": ExactESS,
    "fixed": FixedSchedule,
}
