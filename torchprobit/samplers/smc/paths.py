"""The paper's artificial dynamics: densities indexed by theta, which runs from 0 to an end for each row."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from torchprobit.samplers.smc.density import Density

FIRST_DOF = 3
LAST_DOF = 83


class Path(ABC):
    """Attributes: `end` `[N]`, where theta stops, and `first_step`, the step to try first."""

    name: ClassVar[str]
    end: Tensor
    first_step: float

    @abstractmethod
    def at(self, rows: Tensor, theta: Tensor) -> Density:
        """The densities of some rows `[n]`, each at its own theta `[n]`."""


class ShrinkBox(Path):
    """The box's edges move in together, from well beyond the mean; theta is in standard deviations."""

    name = "box"
    first_step = 0.1

    def __init__(self, goal: Density, scale: Tensor) -> None:
        self.goal, self.scale = goal, scale.expand_as(goal.mean)
        outside = torch.maximum(goal.lower - goal.mean, goal.mean - goal.upper) / scale
        self.end = (outside.amax(1) + 1 + math.log(scale.shape[-1]) / 2).clamp(min=self.first_step)

    def at(self, rows: Tensor, theta: Tensor) -> Density:
        goal = self.goal[rows]
        # Below the first step the box opens out to all of space, so a first step that cuts too much can be shortened.
        opening = (self.first_step / theta).clamp(min=1).sqrt()
        slack = ((self.end[rows] - theta) * opening)[:, None] * self.scale[rows]
        return replace(goal, lower=goal.lower - slack, upper=goal.upper + slack)


class RaiseDof(Path):
    """The degrees of freedom grow until the t is nearly normal; theta is log(nu / FIRST_DOF)."""

    name = "log_nu"
    first_step = 0.5

    def __init__(self, goal: Density) -> None:
        self.goal = goal
        self.end = torch.full_like(goal.inverse_dof, math.log(LAST_DOF / FIRST_DOF))

    def at(self, rows: Tensor, theta: Tensor) -> Density:
        return self.goal[rows].with_inverse_dof((-theta).exp() / FIRST_DOF)


class JumpToNormal(Path):
    """The last jump, from LAST_DOF to the normal. Only far in the tail does it take more than one step."""

    name = "jump"
    first_step = 1.0

    def __init__(self, goal: Density) -> None:
        self.goal = goal
        self.end = torch.ones_like(goal.inverse_dof)

    def at(self, rows: Tensor, theta: Tensor) -> Density:
        return self.goal[rows].with_inverse_dof((1 - theta) / LAST_DOF)


class Temper(Path):
    """From one normal to another on the same box: their geometric mean, with weight theta on the second."""

    name = "sigma"
    first_step = 1.0

    def __init__(self, start: Density, goal: Density) -> None:
        self.start, self.goal = start, goal
        self.end = torch.ones_like(goal.inverse_dof)

    def at(self, rows: Tensor, theta: Tensor) -> Density:
        goal = self.goal[rows]
        if (theta == 1).all():
            return goal
        start, share = self.start[rows], theta.double()[:, None, None]
        old, new = (end.whitener.double().mT @ end.whitener.double() for end in (start, goal))
        root = torch.linalg.cholesky(old.lerp(new, share))
        shift = torch.cholesky_solve(share * new @ (goal.mean - start.mean).double()[..., None], root).squeeze(-1)
        return replace(goal, mean=start.mean + shift.to(theta.dtype), whitener=root.mT.to(theta.dtype))
