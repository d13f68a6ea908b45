"""Correlation matrices that depend on no data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, cast

from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.covariances.base import Covariance
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE, Batch, Dense, Structure


class Pattern(Covariance, ABC):
    """A pattern of correlations. A subclass defines `names` and `matrix`; derivatives come from autograd.

    Parameters of zero must give the identity matrix.
    """

    needs_occasions, needs_order, _most_outcomes = True, True, MOST_DENSE

    @abstractmethod
    def names(self, outcomes: Sequence[str]) -> list[str]:
        """The names of its n parameters, for these p outcomes."""

    @abstractmethod
    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        """The correlation matrix `[p, p]` with these parameters `[n]`, in their dtype and on their device."""

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        return Dense(self.matrix(theta, batch.size))

    _structure = structure  # A subclass may use the public name for something else.

    def space(self, free: ParameterSpace) -> ParameterSpace:
        space = FunctionSpace.of(self, free)
        if not space.sigma(space.zeros).equal(space.zeros.new_ones(free.n_outcomes).diag()):
            raise ProbitError(f"With parameters of zero, {type(self).__name__} must give the identity, in float64.")
        return space


class PackagedPattern(Covariance):
    """A built-in covariance, whose `structure` is quicker to integrate than its `matrix`.

    A user's subclass that redefines only `matrix` behaves as a Pattern. A new covariance that has only a `matrix`
    should subclass Pattern itself.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        defined, kind = vars(cls), cast(Any, cls)
        if "structure" in defined and "matrix" not in defined:
            kind.matrix = lambda self, values, n_outcomes: defined["structure"](self, values, Batch(n_outcomes)).dense
        elif "matrix" in defined and "structure" not in defined:
            kind.structure = Pattern.structure
            kind.needs_occasions = True
            kind._most_outcomes = MOST_DENSE
