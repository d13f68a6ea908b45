"""A stiff spring that holds some parameters near given values."""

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
    """

    places: Tensor
    targets: Tensor
    stiffness: Tensor

    def forces(self, values: Tensor) -> Tensor:
        """`[m]`, given all the parameters `[D]`."""
        return self.stiffness * (self.targets - values[self.places])

    def log_density(self, values: Tensor) -> float:
        return -float((self.forces(values).square() / self.stiffness).sum()) / 2
