"""What every invariance is.

Scaling the latent coordinates changes no response, so the likelihood is flat along those scalings that the design can
absorb: one for each outcome if it has coefficients of its own, and one for all if the coefficients are shared.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchprobit.model.configured import Configured
from torchprobit.model.design import Design
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import QFunction
from torchprobit.model.space import ParameterSpace


class Invariance(Configured, nn.Module, ABC):
    """Fixes the scale of the latent vector, and says how Q is maximised over sigma under that choice."""

    #: Whether it relies on the likelihood being flat along the scalings.
    rescales: ClassVar[bool] = False

    @abstractmethod
    def unit_variances(self, design: Design) -> Tensor:
        """Which variances `[p]` are 1. Raises ProbitError, with the reason, if that leaves the model unidentified."""

    @abstractmethod
    def forward(self, q: QFunction, parameters: Parameters) -> Parameters:
        """The conditional maximum of Q over sigma. It may lie off the space, by a scaling that `project` removes."""

    def space(self, design: Design) -> ParameterSpace:
        """The free parameters."""
        return ParameterSpace.with_unit_variances(design.n_coefficients, self.unit_variances(design))

    def project(self, design: Design, parameters: Parameters) -> Parameters:
        """The point of the space with the same likelihood."""
        scales = parameters.sigma.diagonal().rsqrt()
        return rescale(design, parameters, scales if design.owner is not None else scales[0].expand_as(scales))


def fewest_unit_variances(design: Design) -> Tensor:
    """The variances `[p]` that the design's own symmetry can set to 1."""
    outcomes = torch.arange(design.n_outcomes, device=design.covariates.device)
    return outcomes < (1 if design.owner is None else design.n_outcomes)


def rescale(design: Design, parameters: Parameters, scales: Tensor) -> Parameters:
    """The parameters of the latent vector times `scales` `[p]`, which are all equal if coefficients are shared."""
    beta = parameters.beta * (scales[0] if design.owner is None else scales[design.owner])
    return Parameters(beta, parameters.sigma * scales.outer(scales))
