"""The covariance of any linear function of the estimates, where the data determine it."""

from dataclasses import dataclass, replace

import numpy as np

#: A function is not determined if a unit step along an open direction moves it by this share of its standard error.
LEAK = 1e-3


@dataclass(frozen=True)
class Uncertainty:
    """The estimates' covariance as `forward` `[D, d]` times `inner` `[d, d]` times its transpose.

    Multiplied out it would lose the digits that a raw year and its powers need.

    Attributes:
        forward: None for the identity.
        undetermined: `[D, r]`, directions that the data leave open: those that diverge, or are held at a boundary.
    """

    inner: np.ndarray
    forward: np.ndarray | None
    undetermined: np.ndarray

    @classmethod
    def plain(cls, covariance: np.ndarray) -> "Uncertainty":
        return cls(covariance, None, np.zeros((len(covariance), 0)))

    @property
    def is_plain(self) -> bool:
        return self.forward is None and not self.undetermined.size

    def of_parameters(self) -> np.ndarray:
        """`[D, D]`, with NaN for a parameter that is not determined."""
        covariance = self.inner if self.forward is None else self.forward @ self.inner @ self.forward.T
        return masked(covariance, np.any(self.undetermined, axis=1))

    def of(self, gradients: np.ndarray) -> np.ndarray:
        """`[n, n]` for functions with these gradients `[n, D]`, with NaN for one that is not determined."""
        slopes = gradients if self.forward is None else gradients @ self.forward
        return masked_where_open(slopes @ self.inner @ slopes.T, gradients @ self.undetermined)

    def scaled(self, slopes: np.ndarray) -> "Uncertainty":
        """That of other parameters, each of which has this slope `[D]` by one of these."""
        if self.forward is None:
            return replace(self, inner=self.inner * np.outer(slopes, slopes))
        return replace(self, forward=self.forward * slopes[:, None])


def masked_where_open(covariance: np.ndarray, leaks: np.ndarray) -> np.ndarray:
    """Given the functions' slopes `[n, r]` along the directions that the data leave open."""
    return masked(covariance, np.square(leaks).sum(1) > LEAK**2 * np.abs(covariance.diagonal()))


def masked(covariance: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown[:, None] | unknown, np.nan, covariance)
