"""What every covariance is: a function from its parameters theta, and a batch of groups, to a structure."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.configured import Configured
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import deviance
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import Batch, Structure
from torchprobit.numerics.derivatives import curvature_of, slopes_of
from torchprobit.options import option

#: A guard on the iterations of `_descend`.
MAX_STEPS = 100
#: After 40 halvings a step is 1e-12 of its length, so none gains.
MAX_HALVINGS = 40
#: The iteration ends when no parameter moves by more than this, which is near the precision of float64.
TOLERANCE = 1e-11
Numbers = Sequence[float] | Tensor


class Covariance(Configured):
    """A model of the covariance. A subclass defines `names` and `structure`; derivatives come from autograd.

    Attributes:
        data_columns: the numeric columns of a long table that it looks at.
        restricts: whether it constrains sigma more than the invariance does. If so, it does the M step for sigma.
        needs_occasions: whether it must know which member of a group is which. If not, `id` alone makes the groups.
        needs_order: whether it depends on the order of the outcomes.
        suits_differences: whether it makes sense for the differences of utilities in a multinomial probit.
        needs_times: whether it depends on the occasions' distances in time, which `with_times` gives it.
        starts_independent: whether a fit may start from the identity matrix. Loadings of zero, for one, never move.
    """

    data_columns: Sequence[str] = ()
    restricts: ClassVar[bool] = True
    needs_occasions: ClassVar[bool] = False
    needs_order: ClassVar[bool] = False
    suits_differences: ClassVar[bool] = False
    needs_times: bool = False
    starts_independent: ClassVar[bool] = True
    #: The most outcomes that it takes, if that is known before its structure is.
    _most_outcomes: ClassVar[int | None] = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "maximise" in vars(cls) and "raised" not in vars(cls):  # The subclass defines its M step in terms of sigma.
            cls.raised = _raised_by_sigma  # type: ignore[method-assign]

    def names(self, outcomes: Sequence[str]) -> list[str]:
        """The names of its n parameters, for these p outcomes."""
        raise ProbitError(f"The covariance {type(self).__name__} must define `names` and `structure`.")

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        """The groups' covariances with these parameters `[n]`, in their dtype and on their device."""
        raise ProbitError(f"The covariance {type(self).__name__} must define `names` and `structure`.")

    def initial_theta(self, batch: Batch) -> Numbers | None:
        """Where a fit starts, given the largest group. By default it is zeros, or a fit to the pairwise
        correlations.
        """
        return None

    def theta_bounds(self, n_outcomes: int) -> tuple[Numbers, Numbers] | None:
        """The least and the largest value of each parameter. Both must give a valid covariance, or be infinite."""
        return None

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def space(self, free: ParameterSpace) -> ParameterSpace:
        """Its parameter space, given the `free` one in which only the scale is fixed."""
        return FunctionSpace.of(self, free)

    def with_fixed(self, correlations: dict[tuple[int, int], float]) -> "Covariance":
        """The same covariance with these correlations held, by their row and column."""
        raise ProbitError(f"A correlation can be fixed only with {option('covariance', 'unstructured')}.")

    def with_times(self, times: Sequence[float]) -> "Covariance":
        """The same covariance for outcomes at these times."""
        return self

    # What a result says

    def notes(self, times: Sequence[float] | None) -> list[str]:
        """Lines for the summary, given the outcomes' times if they have any."""
        return []

    def reported(self, values: Tensor) -> tuple["Covariance", Tensor | None]:
        """The covariance in the parameters that the user is shown, and their derivatives `[n]` by theta.

        The derivatives are None if the user is shown theta itself.
        """
        return self, None

    def at_limit(self, values: Tensor, n_outcomes: int) -> Tensor:
        """Marks `[n]` of the parameters at an end of their range that `theta_bounds` does not state."""
        return torch.zeros_like(values, dtype=torch.bool)

    def boundary_cause(self, values: Tensor) -> str:
        """A sentence on why the estimate is at a boundary; empty if the cause is a singular sigma."""
        return ""

    # The derivatives of sigma's F entries

    def slopes(self, values: Tensor, space: FunctionSpace) -> Tensor:
        """The derivatives `[F, n]` of sigma's entries by theta."""
        return slopes_of(space.entries_at, values)

    def curvature(self, values: Tensor, entry_score: Tensor, space: FunctionSpace) -> Tensor:
        """The Hessians `[n, n]` of sigma's entries, summed with these weights `[F]`."""
        return curvature_of(space.entries_at, values, entry_score)

    # The M step

    def raised(self, scatter: Tensor, parameters: Parameters, space: Any) -> Parameters:
        """The M step for sigma: the same coefficients, with the theta that maximises Q for the paper's S `[p, p]`.

        A subclass seldom needs to change the M step. If it has a closed form, redefine `ascend`, which works on theta,
        or `maximise`, which works on sigma. This method calls whichever you define.
        """
        return space.at(self.ascend(scatter, space.values(parameters), space)).with_locations(parameters.beta, 0)

    def maximise(self, scatter: Tensor, sigma: Tensor, space: Any) -> Tensor:
        """The M step from the present sigma `[p, p]` to the best one."""
        return space.sigma(self.ascend(scatter, self.nearest(sigma, space), space))

    def ascend(self, scatter: Tensor, values: Tensor, space: FunctionSpace) -> Tensor:
        """The M step from the present theta `[n]` to the best one, by Fisher scoring on the paper's equation 6."""

        def step_from(values: Tensor) -> Tensor:
            precision = space.sigma(values).inverse()
            tangents = space.tangents(values)
            relative = precision @ tangents
            score = (tangents * (precision @ scatter @ precision - precision)).sum((1, 2))
            return torch.linalg.pinv(relative.flatten(1) @ relative.mT.flatten(1).T) @ score

        return _descend(lambda values: deviance(space.sigma(values), scatter), step_from, values, space)

    # From a sigma that was given as a matrix to theta

    def first_guess(self, sigma: Tensor, space: FunctionSpace) -> Tensor:
        """The theta from which `nearest` starts its search."""
        return space.initial_theta

    def nearest(self, sigma: Tensor, space: FunctionSpace) -> Tensor:
        """The parameters `[n]` whose matrix is closest to sigma, by Gauss and Newton's method."""

        def miss(values: Tensor) -> Tensor:
            return (sigma[tuple(space.entries.T)] - space.entries_at(values)).flatten()

        def step_from(values: Tensor) -> Tensor:
            return torch.linalg.pinv(self.slopes(values, space).flatten(0, -2)) @ miss(values)

        first = self.first_guess(sigma, space)
        return _descend(lambda values: float(miss(values).square().sum()), step_from, first, space)

    def _structure(self, theta: Tensor, batch: Batch) -> Structure:
        return self.structure(theta, batch)

    def _columns(self) -> list[str]:
        return [self.data_columns] if isinstance(self.data_columns, str) else [*map(str, self.data_columns)]

    def _theta_from(self, other: "Covariance", theta: Tensor) -> Tensor | None:
        """Convert another covariance's theta to this one's. None if that would take a search."""
        return theta if other is self else None


def _raised_by_sigma(self: Covariance, scatter: Tensor, parameters: Parameters, space: Any) -> Parameters:
    return Parameters(parameters.beta, self.maximise(scatter, parameters.sigma, space))


def _descend(
    loss: Callable[[Tensor], float], step_from: Callable[[Tensor], Tensor], values: Tensor, space: FunctionSpace
) -> Tensor:
    """Minimise the loss by the steps that `step_from` proposes, halving each until the loss falls."""
    height = loss(values)
    for _ in range(MAX_STEPS if len(values) else 0):
        if (step := step_from(values)).abs().max() < TOLERANCE:
            break
        trials = (space.within_bounds(values + step / 2**halvings) for halvings in range(MAX_HALVINGS))
        if (better := next((trial for trial in trials if loss(trial) < height), None)) is None:
            break
        values, height = better, loss(better)
    return values
