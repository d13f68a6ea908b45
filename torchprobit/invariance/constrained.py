"""Invariances that hold variances at 1 while Q is maximised."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.invariance.base import Invariance, fewest_unit_variances
from torchprobit.invariance.fixed_point import constrained_covariance
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import QFunction


class Correlation(Invariance):
    """Every variance is 1. With shared coefficients this is a restriction of the model, not only a choice of scale."""

    def unit_variances(self, design: Design) -> Tensor:
        return torch.ones_like(fewest_unit_variances(design))

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        unit = self.unit_variances(q.observations.design)
        return Parameters(
            parameters.beta, constrained_covariance(q.scatter(parameters.beta), parameters.sigma, unit.diag())
        )


class FirstVariance(Invariance):
    """Only the first variance is 1, which identifies a model with shared coefficients."""

    def unit_variances(self, design: Design) -> Tensor:
        if design.owner is not None and design.n_outcomes > 1:
            raise ProbitError(
                "invariance=first_variance leaves this model unidentified: each outcome has coefficients of its own, "
                "which absorb any change of its variance. Use correlation, projected or invariant_q."
            )
        return fewest_unit_variances(design)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        return with_first_variance(q, parameters.beta, 1.0)


def with_first_variance(q: QFunction, beta: Tensor, variance: float) -> Parameters:
    """The fixed point in closed form: the regression of the other coordinates on the first is unconstrained."""
    scatter = q.scatter(beta)
    slopes = scatter[0] / scatter[0, 0]
    return Parameters(beta, scatter + (variance - scatter[0, 0]) * slopes.outer(slopes))
