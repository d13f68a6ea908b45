"""What every invariance is."""

from abc import ABC, abstractmethod

from torch import nn

from torchprobit.model.design import Design
from torchprobit.model.parameters import ParameterSpace


class Invariance(nn.Module, ABC):
    """Fixes the scale of the latent vector, and says how Q is maximised over sigma under that choice."""

    @abstractmethod
    def space(self, design: Design) -> ParameterSpace:
        """The free parameters. Raises ProbitError, with the reason, if this choice leaves the model unidentified."""
