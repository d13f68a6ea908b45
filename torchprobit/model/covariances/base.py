"""What every structure of sigma is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.configured import Configured
from torchprobit.model.space import ParameterSpace


class Covariance(Configured, ABC):
    """Owns sigma's parameters: which there are, their names and scores, and their M step.

    Attributes:
        restricts: whether it leaves less free than the invariance does. The M step for sigma is then its own.
        needs_order: whether it depends on the order of the outcomes.
        suits_differences: whether it means something for differences of utilities.
    """

    restricts: ClassVar[bool] = True
    needs_order: ClassVar[bool] = False
    suits_differences: ClassVar[bool] = False

    @abstractmethod
    def space(self, free: ParameterSpace) -> ParameterSpace:
        """From the space in which only the scale is fixed."""

    @abstractmethod
    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        """The sigma `[p, p]` of its space that maximises Q for the paper's S `[p, p]`, sought from the present one."""

    def with_fixed(self, correlations: dict[tuple[int, int], float]) -> "Covariance":
        raise ProbitError("A correlation can be fixed only with covariance=unstructured.")

    @property
    def name(self) -> str:
        return type(self).__name__.lower()
