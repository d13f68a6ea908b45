"""One correlation for every pair of a group's members."""

from collections.abc import Sequence

from torch import Tensor

from torchprobit.model.covariances.base import Numbers
from torchprobit.model.covariances.pattern import PackagedPattern
from torchprobit.model.structures import Batch, LowRank, Structure

#: Rho is bounded so that the largest group's matrix has no smaller eigenvalue. The nodes of the quadrature grow as 1 /
#: sqrt of it.
LEAST_EIGENVALUE = 1e-4


class Exchangeable(PackagedPattern):
    """Every pair of members has the correlation rho, which may be negative."""

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return ["rho"]

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        return LowRank(theta.new_ones(batch.size, 1), 1 - theta, theta)

    def initial_theta(self, batch: Batch) -> Numbers:
        return [0.2]

    def theta_bounds(self, n_outcomes: int) -> tuple[Numbers, Numbers]:
        return [(LEAST_EIGENVALUE - 1) / (n_outcomes - 1)], [1 - LEAST_EIGENVALUE]

    def boundary_cause(self, values: Tensor) -> str:
        least = (
            "The likelihood is highest at the least rho that the largest group allows, members with no response "
            "included."
        )
        return least if values < 0 else ""
