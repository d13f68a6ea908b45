"""A quadratic penalty that holds some parameters near given values."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Penalty:
    """It adds  -stiffness (value - target)^2 / 2  to the log-likelihood, for each of m parameters.

    The maximum is then that of the likelihood given the values which those parameters reach, and the penalty's slope
    there is that of the profile likelihood. So a parameter can be held without a smaller space.

    Attributes:
        places: `[m]`, among the user's locations and then theta.
        targets, stiffness: `[m]`.
        quantities: a function of those parameters. If it is given, the places index its values instead.
    """

    places: Tensor
    targets: Tensor
    stiffness: Tensor
    quantities: Callable[[Tensor], Tensor] | None = None

    def held(self, values: Tensor) -> Tensor:
        """The present values `[m]` of what is held, given all the parameters `[D]`."""
        return (values if self.quantities is None else self.quantities(values))[self.places]

    def forces(self, values: Tensor) -> Tensor:
        """The slopes `[m]` of the penalty by the values that it holds."""
        return self.stiffness * (self.targets - self.held(values))

    def log_density(self, values: Tensor) -> float:
        return -float((self.forces(values).square() / self.stiffness).sum()) / 2
