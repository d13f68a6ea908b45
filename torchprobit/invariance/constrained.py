"""Invariances that hold variances at 1 while Q is maximised."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.invariance.base import Invariance, fewest_unit_variances
from torchprobit.model.design import Design
from torchprobit.model.fixed_point import constrained_covariance
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import QFunction
from torchprobit.model.responses.choice import DifferenceSpace
from torchprobit.model.space import ParameterSpace
from torchprobit.options import option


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

    _variance = 1.0

    def unit_variances(self, design: Design) -> Tensor:
        if design.owner is not None and design.n_outcomes > 1:
            raise ProbitError(
                f"{option('invariance', 'first_variance')} leaves this model unidentified: each outcome has "
                "coefficients of its own, which absorb any change of its variance. Use "
                f"{option('invariance', 'correlation')}, {option('invariance', 'projected')} or "
                f"{option('invariance', 'invariant_q')}."
            )
        return fewest_unit_variances(design)

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        """The fixed point in closed form: the regression of the other coordinates on the first is unconstrained."""
        scatter = q.scatter(parameters.beta)
        slopes = scatter[0] / scatter[0, 0]
        return Parameters(parameters.beta, scatter + (self._variance - scatter[0, 0]) * slopes.outer(slopes))


class Differenced(FirstVariance):
    """The scale of a multinomial probit. The first difference has variance 2, as for independent utilities of variance
    1.
    """

    _variance = 2.0

    def space(self, design: Design) -> ParameterSpace:
        free = super().space(design)
        held = self.unit_variances(design).double().diag().fill_diagonal_(1) + 1
        return DifferenceSpace(free.n_coefficients, free.n_outcomes, free.entries, held=held)

    def project(self, design: Design, parameters: Parameters) -> Parameters:
        return parameters
