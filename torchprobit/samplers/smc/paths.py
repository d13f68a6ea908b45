"""The paper's artificial dynamics: densities indexed by theta, which runs from 0 to a length for each row."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from torchprobit.samplers.smc.density import Density

#: The degrees of freedom of the Student t from which the sampler starts.
FIRST_DOF = 3
#: Those at which it jumps to the normal. The paper states neither number; both are from its authors' code.
LAST_DOF = 83


class Path(ABC):
    """Densities that lead from a `start` to a `goal`. As `SMC(path=)`, they differ only in that the start has no box.

    Attributes:
        name: in TensorBoard, after `theta_`.
        first_step: the step of theta to try first.
    """

    name = "box"
    first_step = 0.1

    def length(self, start: Density, goal: Density) -> Tensor:
        """Where theta stops: `[N]`; or `[N, L]` for a theta whose L entries take turns to advance."""
        return torch.ones_like(goal.inverse_dof)

    @abstractmethod
    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        """Each row's density at its theta. At the length it must be the goal, and it must be zero wherever an earlier
        one was.
        """


class ShrinkBox(Path):
    """The box's edges move in together, from well beyond the mean; theta is in standard deviations."""

    def length(self, start: Density, goal: Density) -> Tensor:
        return (goal.outside.amax(1) + 1 + math.log(goal.mean.shape[1]) / 2).clamp(min=self.first_step)

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        # Below the first step the box opens out to all of space, so a first step that cuts too much can be shortened.
        opening = (self.first_step / theta).clamp(min=1).sqrt()
        return goal.widened(((self.length(start, goal) - theta) * opening)[:, None])


class ShrinkInTurn(Path):
    """The paper's: one coordinate's edges at a time, from a box that holds a quarter of an independent normal."""

    first_step = 0.02

    def length(self, start: Density, goal: Density) -> Tensor:
        first_edge = NormalDist().inv_cdf(max(0.5, 0.25 ** (1 / goal.mean.shape[1])))
        return ((goal.outside + first_edge).clamp(min=0) + self.first_step) * goal.outside.isfinite()

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        opening = (self.first_step / theta).clamp(min=1).sqrt() - 1
        return goal.widened(self.length(start, goal) - theta + opening)


class RaiseLogDof(Path):
    """The degrees of freedom grow until the t is nearly normal; theta is log(nu / FIRST_DOF)."""

    name = "log_nu"
    first_step = 0.5

    def length(self, start: Density, goal: Density) -> Tensor:
        return torch.full_like(goal.inverse_dof, math.log(LAST_DOF / FIRST_DOF))

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        return goal.with_inverse_dof((-theta).exp() / FIRST_DOF)


class RaiseDof(Path):
    """The degrees of freedom grow as in the paper; theta is nu - FIRST_DOF."""

    name = "nu"

    def length(self, start: Density, goal: Density) -> Tensor:
        return torch.full_like(goal.inverse_dof, LAST_DOF - FIRST_DOF)

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        return goal.with_inverse_dof(1 / (FIRST_DOF + theta))


class JumpToNormal(Path):
    """The last jump, from LAST_DOF to the normal. Only far in the tail does it take more than one step."""

    name = "jump"
    first_step = 1.0

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        return goal.with_inverse_dof((1 - theta) / LAST_DOF)


class Temper(Path):
    """From one normal to another on the same box: their geometric mean, with weight theta on the second."""

    name = "sigma"
    first_step = 1.0

    def at(self, start: Density, goal: Density, theta: Tensor) -> Density:
        if (theta == 1).all():
            return goal
        share = theta.double()[:, None, None]
        old, new = (end.whitener.double().mT @ end.whitener.double() for end in (start, goal))
        root = torch.linalg.cholesky(old.lerp(new, share))
        shift = torch.cholesky_solve(share * new @ (goal.mean - start.mean).double()[..., None], root).squeeze(-1)
        return replace(goal, mean=start.mean + shift.to(theta.dtype), whitener=root.mT.to(theta.dtype))
