"""Correlation matrices that look at no data."""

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
    """A subclass gives `names` and `matrix`, and autograd does the rest. Parameters of zero must give the identity."""

    needs_occasions, needs_order, _most_outcomes = True, True, MOST_DENSE

    @abstractmethod
    def names(self, outcomes: Sequence[str]) -> list[str]:
        """Of its n parameters, for these p outcomes."""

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
    """It has a structure that is quicker than its `matrix`. A subclass that redefines only the matrix is a Pattern."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own, kind = vars(cls), cast(Any, cls)
        if "structure" in own and "matrix" not in own:
            kind.matrix = lambda self, values, n_outcomes: own["structure"](self, values, Batch(n_outcomes)).dense
        elif "matrix" in own and "structure" not in own:
            kind.structure, kind.needs_occasions, kind._most_outcomes = Pattern.structure, True, MOST_DENSE
