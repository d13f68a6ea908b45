"""Sigma with a structure: exchangeable, AR(1), independent or partly fixed; and the form for choices."""

from collections.abc import Callable, Mapping

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.invariance.base import Invariance
from torchprobit.invariance.constrained import Correlation, FirstVariance, with_first_variance
from torchprobit.invariance.fixed_point import constrained_covariance
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.patterns import PatternedSpace
from torchprobit.model.problem import Problem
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


class PartlyFixed(Correlation):
    """Some correlations are given, by their row and column."""

    def __init__(self, *, correlations: Mapping[tuple[int, int], float]) -> None:
        super().__init__()
        self.correlations = dict(correlations)

    def space(self, design: Design) -> ParameterSpace:
        held = self.unit_variances(design).diag()
        values = held.double()
        for (i, j), value in self.correlations.items():
            held[i, j] = held[j, i] = True
            values[i, j] = values[j, i] = value
        return ParameterSpace(design.n_coefficients, design.n_outcomes, (~held).triu().nonzero(), held=values)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        row, column = self.space(q.observations.design).entries.T
        held = torch.ones_like(parameters.sigma, dtype=torch.bool)
        held[row, column] = held[column, row] = False
        return Parameters(parameters.beta, constrained_covariance(q.scatter(parameters.beta), parameters.sigma, held))


class Differenced(FirstVariance):
    """For utilities less that of a base alternative. The first difference has variance 2, as if they had 1 each.

    With `independent`, the utilities are independent with variance 1, and nothing in sigma is free.
    """

    def __init__(self, *, independent: bool) -> None:
        super().__init__()
        self.independent = independent

    def space(self, design: Design) -> ParameterSpace:
        entries = super().space(design).entries
        held = self.unit_variances(design).double().diag().fill_diagonal_(1) + 1
        return ParameterSpace(design.n_coefficients, len(held), entries[:0] if self.independent else entries, held=held)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        return parameters if self.independent else with_first_variance(q, parameters.beta, 2.0)

    def project(self, design: Design, parameters: Parameters) -> Parameters:
        return parameters


def _for_choices(invariance: Invariance, covariance: str) -> Invariance:
    """A multinomial model has one identification, which stands in for `correlation` and `first_variance`."""
    if type(invariance) not in (Correlation, FirstVariance):
        raise ProbitError(
            "response=multinomial fixes one variance. It does not support invariance=projected or invariant_q."
        )
    if covariance not in ("unstructured", "independent"):
        raise ProbitError(f"response=multinomial supports covariance=unstructured and independent, not {covariance}.")
    return Differenced(independent=covariance == "independent")


def structured(invariance: Invariance, covariance: str, problem: Problem) -> Invariance:
    """The invariance, restricted to the covariance structure of that name and to any fixed correlations."""
    if problem.observations.contrasts is not None:
        return _for_choices(invariance, covariance)
    if covariance == "ar1" and problem.unordered and len(problem.outcomes) > 2:
        raise ProbitError(
            f"covariance=ar1 needs the order of {problem.unordered}, which is not plain from "
            f"{', '.join(problem.outcomes)}. Give it with the option levels, as in "
            f'"levels={problem.unordered}: {problem.outcomes[0]} < {problem.outcomes[1]} < ...".'
        )
    fixed = problem.fixed_correlations
    structures = {
        "unstructured": PartlyFixed(correlations=fixed) if fixed else invariance,
        "exchangeable": Patterned(powers=torch.ones_like),
        "ar1": Patterned(powers=torch.clone),
        "independent": Independent(),
    }
    restricted = choose("covariance", covariance, structures)
    if fixed and covariance != "unstructured":
        raise ProbitError("A correlation can be fixed only with covariance=unstructured.")
    if restricted is not invariance and not isinstance(invariance, Correlation):
        raise ProbitError("A fixed correlation or a pattern of correlations needs invariance=correlation.")
    return restricted
