"""Q, the expected complete-data log-likelihood, as a function of the parameters given the moments.

    Q = -N/2 (log |sigma| + tr(sigma^-1 S)),    S = the mean over rows of E[(z - X beta)(z - X beta)'],

which is the paper's equation 6, with S and sigma `[p, p]`. Given sigma, the best beta `[K]` is generalised least
squares on the mean of z: its equation 11.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchprobit.model.design import SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Moments
from torchprobit.numerics.linalg import cholesky, solve_scaled


@dataclass(frozen=True)
class QFunction:
    observations: Observations
    moments: Moments

    def __call__(self, parameters: Parameters) -> float:
        return -float(self._count) / 2 * deviance(parameters.sigma, self.scatter(parameters.beta))

    @cached_property
    def _count(self) -> Tensor:
        return self.observations.total_weight()

    @cached_property
    def _weights(self) -> Tensor:
        return self.observations.weights * (1 if self.moments.mass is None else self.moments.mass)

    @cached_property
    def _scatter_within_rows(self) -> Tensor:
        return self.observations.total(self.moments.scatter) / self._count

    def average_outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The weighted mean `[p, p]` over rows of the outer product of two `[N, p]`."""
        return self.observations.total((left * self._weights[:, None]).T @ right) / self._count

    def scatter(self, beta: Tensor) -> Tensor:
        """The paper's S `[p, p]`: the mean of E[(z - X beta)(z - X beta)']."""
        residual = self.moments.mean - self.observations.design.means(beta)
        total = self.average_outer(residual, residual) + self._scatter_within_rows
        return (total + total.T) / 2

    def best_beta(self, sigma: Tensor) -> Tensor:
        """Generalised least squares, `[K]`."""
        design, weights, total = self.observations.design, self._weights, self.observations.total
        if isinstance(design, SharedCovariates):  # Sigma cancels, leaving one regression for each outcome.
            weighted = (design.covariates * weights[:, None]).T
            return solve_scaled(total(weighted @ design.covariates), total(weighted @ self.moments.mean)).T.flatten()
        precision = torch.cholesky_inverse(cholesky(sigma))
        right = design.transposed(self.moments.mean @ precision * weights[:, None])
        return solve_scaled(total(design.gram(precision, weights)), total(right)[:, None])[:, 0]


def deviance(sigma: Tensor, scatter: Tensor) -> float:
    """log |sigma| + tr(sigma^-1 S), which is -2 Q / N; infinite unless sigma is positive definite."""
    root, failed = torch.linalg.cholesky_ex(sigma)
    return torch.inf if failed else float(2 * root.diagonal().log().sum() + torch.cholesky_solve(scatter, root).trace())
