"""What every structure of sigma is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.configured import Configured
from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.options import option


class Covariance(Configured, ABC):
    """Owns sigma's parameters: which there are, their names and scores, and their M step.

    Attributes:
        restricts: whether it leaves less free than the invariance does. The M step for sigma is then its own.
        needs_order: whether it depends on the order of the outcomes.
        suits_differences: whether it means something for differences of utilities.
        needs_times: whether it depends on the occasions' distances in time, which `with_times` gives it.
        starts_independent: whether a fit can get away from the identity.
    """

    restricts: ClassVar[bool] = True
    needs_order: ClassVar[bool] = False
    suits_differences: ClassVar[bool] = False
    needs_times: ClassVar[bool] = False
    starts_independent: ClassVar[bool] = True

    @abstractmethod
    def space(self, free: ParameterSpace) -> ParameterSpace:
        """From the space in which only the scale is fixed."""

    @abstractmethod
    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        """The sigma `[p, p]` of its space that maximises Q for the paper's S `[p, p]`, sought from the present one."""

    def raised(self, scatter: Tensor, parameters: Parameters, space: ParameterSpace) -> Parameters:
        """The same coefficients with that sigma."""
        return Parameters(parameters.beta, self.maximise(scatter, parameters.sigma, space))

    def with_fixed(self, correlations: dict[tuple[int, int], float]) -> "Covariance":
        raise ProbitError(f"A correlation can be fixed only with {option('covariance', 'unstructured')}.")

    def with_times(self, times: Sequence[float]) -> "Covariance":
        """For outcomes at these times."""
        return self

    def notes(self, times: Sequence[float] | None) -> list[str]:
        """For the summary, given the outcomes' times if they have any."""
        return []

    @property
    def name(self) -> str:
        return type(self).__name__.lower()
