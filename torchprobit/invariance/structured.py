"""Correlation form with a pattern: exchangeable, AR(1) or independent."""

from collections.abc import Callable

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.invariance.base import Invariance
from torchprobit.invariance.constrained import Correlation
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.patterns import PatternedSpace
from torchprobit.model.q_function import QFunction, deviance


class Independent(Correlation):
    """Sigma is the identity."""

    def space(self, design: Design) -> ParameterSpace:
        return ParameterSpace(design.n_coefficients, design.n_outcomes, super().space(design).entries[:0])

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        return parameters


class Patterned(Correlation):
    """Each correlation is a power of one rho. `powers` maps the distances `[F]` between outcomes to those powers."""

    def __init__(self, *, powers: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.powers = powers

    def space(self, design: Design) -> PatternedSpace:
        if design.n_outcomes < 2:
            raise ProbitError("A pattern of correlations needs at least two outcomes.")
        entries = super().space(design).entries
        return PatternedSpace(design.n_coefficients, design.n_outcomes, entries, self.powers(entries.diff()[:, 0]))

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        space, scatter = self.space(q.observations.design), q.scatter(parameters.beta)

        def at(rho: float) -> Parameters:
            return space.unpack(torch.cat([parameters.beta, parameters.beta.new_tensor([rho])]))

        lowest = -1 / (space.n_outcomes - 1) if (space.powers == 1).all() else -1
        found = minimize_scalar(
            lambda rho: deviance(at(rho).sigma, scatter), bounds=(lowest, 1), options={"xatol": 1e-9}
        )
        return at(found.x) if found.fun < deviance(parameters.sigma, scatter) else parameters


def with_covariance(invariance: Invariance, covariance: str) -> Invariance:
    """The invariance, restricted to the covariance structure of that name."""
    structures = {
        "unstructured": invariance,
        "exchangeable": Patterned(powers=torch.ones_like),
        "ar1": Patterned(powers=torch.clone),
        "independent": Independent(),
    }
    restricted = choose("covariance", covariance, structures)
    if restricted is not invariance and not isinstance(invariance, Correlation):
        raise ProbitError(f"covariance={covariance} is a pattern of correlations, so it needs invariance=correlation.")
    return restricted
