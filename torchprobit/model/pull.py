"""A stiff spring that holds some parameters near given values."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Pull:
    """It adds  -stiffness (value - target)^2 / 2  to the log-likelihood, for each of m parameters.

    The maximum is then that of the likelihood given the values which those parameters reach, and the spring's force is
    the slope of that profile likelihood. So holding a parameter needs no space of its own.

    Attributes:
        places: `[m]`, among the user's locations and then theta.
        targets, stiffness: `[m]`.
        quantities: if the places are instead among the values of this function of those.
    """

    places: Tensor
    targets: Tensor
    stiffness: Tensor
    quantities: Callable[[Tensor], Tensor] | None = None

    def held(self, values: Tensor) -> Tensor:
        """`[m]`, given all the parameters `[D]`."""
        return (values if self.quantities is None else self.quantities(values))[self.places]

    def forces(self, values: Tensor) -> Tensor:
        return self.stiffness * (self.targets - self.held(values))

    def log_density(self, values: Tensor) -> float:
        return -float((self.forces(values).square() / self.stiffness).sum()) / 2
