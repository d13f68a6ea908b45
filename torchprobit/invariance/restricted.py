"""An invariance and a structure of sigma, as the one thing that an M step sees."""

from torch import Tensor

from torchprobit.invariance.base import Invariance
from torchprobit.model.covariances import Covariance
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import QFunction
from torchprobit.model.space import ParameterSpace


class Restricted(Invariance):
    def __init__(self, invariance: Invariance, covariance: Covariance) -> None:
        super().__init__()
        self.invariance, self.covariance = invariance, covariance

    def unit_variances(self, design: Design) -> Tensor:
        return self.invariance.unit_variances(design)

    def space(self, design: Design) -> ParameterSpace:
        return self.covariance.space(self.invariance.space(design))

    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        scatter = q.scatter(parameters.beta)
        space = self.space(q.observations.design)
        return self.covariance.raised(scatter, parameters, space)

    def project(self, design: Design, parameters: Parameters) -> Parameters:
        return parameters
