"""The weak prior, which keeps estimates finite and sigma away from singularity.

It adds to the log-likelihood

    log det R - sum((b s / 2.5) ** 2) / 2,

where R is sigma as a correlation matrix, so the first term is an LKJ(2) density, and s is the spread of the column of
the coefficient b. The scale of 2.5 follows Gelman, Jakulin, Pittau and Su (2008).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace

SCALE = 2.5


@dataclass(frozen=True)
class WeakPrior:
    """Attributes: `root` `[n, K]`, which takes the locations to the n numbers b s / 2.5, and `weight`, a multiplier."""

    root: Tensor
    weight: float = 1.0

    @classmethod
    def of_spreads(cls, spreads: Tensor) -> "WeakPrior":
        """From each location's s `[K]`, which is zero for an intercept or a threshold."""
        return cls(spreads.diag() / SCALE)

    def log_density(self, parameters: Parameters) -> float:
        log_det = parameters.sigma.logdet() - parameters.sigma.diagonal().log().sum()
        return self.weight * float(log_det - (self.root @ parameters.locations()).square().sum() / 2)

    def derivatives(self, parameters: Parameters, space: ParameterSpace) -> tuple[Tensor, Tensor]:
        """The score `[D]` and the information `[D, D]`."""
        (a, b), precision, by_location = space.entries.T, parameters.sigma.inverse(), self.root.T @ self.root
        of_variance = (a == b) / parameters.sigma[a, a]
        by_entry = 2 * space.halves() * precision[a, b] - of_variance
        information = torch.block_diag(by_location, 2 * space.kronecker(precision, precision) - of_variance.diag() ** 2)
        score = space.chain(torch.cat([-by_location @ parameters.locations(), by_entry]), parameters)
        return self.weight * score, self.weight * space.chain_information(information, parameters, by_entry)
