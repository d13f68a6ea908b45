"""What every M step is."""

from abc import ABC, abstractmethod

from torch import nn

from torchprobit.invariance.base import Invariance
from torchprobit.model.configured import Configured
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Moments


class MStep(Configured, nn.Module, ABC):
    """Raises Q, the expected complete-data log-likelihood, within an invariance."""

    @abstractmethod
    def forward(
        self, observations: Observations, moments: Moments, parameters: Parameters, invariance: Invariance
    ) -> tuple[Parameters, dict[str, float]]:
        """From the moments drawn at `parameters` to new parameters in the invariance's space, and diagnostics (`q`)."""
