"""The weak prior, which keeps estimates finite and sigma away from singularity.

It adds to the log-likelihood

    log det R - sum((b s / 2.5) ** 2) / 2,

where R is sigma as a correlation matrix, so the first term is an LKJ(2) density, and s is the spread of the column of
the coefficient b. The scale of 2.5 follows Gelman, Jakulin, Pittau and Su (2008).

With factors, log det R would let one outcome's own variance vanish, so the logs of those variances stand in for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.blocks import BlockMatrix

SCALE = 2.5


@dataclass(frozen=True)
class WeakPrior:
    """Attributes:
    scales: `[K]`, s / 2.5 for each of the user's locations, and zero for an intercept or a threshold.
    to_user: from the locations that it is given to those, if they differ.
    weight: a multiplier.
    """

    scales: Tensor
    to_user: BlockMatrix | None = None
    weight: float = 1.0

    @classmethod
    def of_spreads(cls, spreads: Tensor) -> "WeakPrior":
        return cls(spreads / SCALE)

    @cached_property
    def root(self) -> BlockMatrix:
        """It takes the locations to the numbers b s / 2.5."""
        to_user = self.to_user or BlockMatrix.diagonal(torch.ones_like(self.scales)[:, None, None])
        return replace(to_user, values=pad(self.scales, (0, 1))[to_user.rows, None] * to_user.values)

    def log_density(self, parameters: Parameters, space: ParameterSpace) -> float:
        return self.weight * float(
            space.log_volume(parameters) - (self.root @ parameters.locations()).square().sum() / 2
        )

    def derivatives(self, parameters: Parameters, space: ParameterSpace) -> tuple[Tensor, Tensor]:
        """The score `[D]` and the information `[D, D]`."""
        by_location, (score, information) = self.root.T @ self.root.dense(), space.log_volume_derivatives(parameters)
        score = torch.cat([-by_location @ parameters.locations(), score])
        return self.weight * score, self.weight * torch.block_diag(by_location, information)
