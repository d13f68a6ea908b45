"""Correlations that fall with the distance between occasions."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Literal

import numpy as np
from torch import Tensor

from torchprobit.errors import ProbitError, require_between
from torchprobit.model.covariances.base import Covariance, Numbers
from torchprobit.model.covariances.pattern import PackagedPattern
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import Batch, Dense, Markov, Structure
from torchprobit.options import option

#: The range of the correlation across a typical gap. At 0 the derivatives of car1 would be infinite, and toward 1 the
#: recursion needs ever more nodes.
LEAST_CORRELATION, MOST_CORRELATION = 1e-8, 1 - 1e-6
#: Rho is reported for one unit of time only within this range. Outside it, rho has too few digits or its variance
#: underflows.
LEAST_REPORTED, MOST_REPORTED = 1e-100, 1 - 1e-10
#: Of visits at random times, only one gap in twenty is this many times shorter than the median.
FAR_SHORTER = 13


def typical_gap(gaps: np.ndarray, method: Literal["lower", "linear"] = "linear") -> float:
    """The typical gap between occasions, which is usually the median.

    If a tenth of the gaps are far shorter, it is the median of those, since only they may show any correlation.
    """
    median = np.quantile(gaps, 0.5, method=method)
    short = gaps[gaps < median / FAR_SHORTER]
    return float(max(np.quantile(short, 0.5, method=method), median / 1000) if 10 * len(short) >= len(gaps) else median)


class AR1(PackagedPattern):
    """rho to the power of the distance in positions."""

    needs_occasions, needs_order = True, True

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return ["rho"]

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        return Markov(theta.expand(batch.size - 1))

    def initial_theta(self, batch: Batch) -> Numbers:
        return [0.5]

    def theta_bounds(self, n_outcomes: int) -> tuple[Numbers, Numbers]:
        return [-MOST_CORRELATION], [MOST_CORRELATION]

    def notes(self, times: Sequence[float] | None) -> list[str]:
        gaps = np.abs(np.diff(times or []))
        if not len(gaps) or gaps.max() <= 1.15 * gaps.min():  # Months of 28 to 31 days are even enough.
            return []
        return [
            f"The occasions are unevenly spaced, and ar1 counts positions. {option('covariance', 'car1')} counts time."
        ]


class CAR1(PackagedPattern):
    """rho to the power of the distance in time.

    Args:
        times: of the outcomes, in their order. By default they are read from the occasions.
        unit: the distance at which the result's `rho` is the correlation; by default 1.
    """

    needs_occasions = True

    def __init__(self, *, times: Sequence[float] | None = None, unit: float | None = None) -> None:
        if unit is not None:
            require_between("unit", unit, 0)
        self.times = np.array([] if times is None else times, float)
        self.unit = unit
        self.needs_times = times is None
        gaps = np.diff(np.sort(self.times))
        if not (np.isfinite(self.times).all() and gaps.all()):
            raise ProbitError("The times of CAR1 must be finite numbers, all different.")
        #: The typical gap, and the distance at which theta is the correlation. A fit keeps them equal, so that theta is
        #: neither tiny nor next to 1.
        self.gap = self.distance = typical_gap(gaps, "lower") if len(gaps) else 1.0

    def with_times(self, times: Sequence[float]) -> "CAR1":
        return type(self)(times=times, unit=self.unit) if self.needs_times else self

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return ["rho"]

    def space(self, free: ParameterSpace) -> ParameterSpace:
        if not self.needs_times and len(self.times) != free.n_outcomes:
            raise ProbitError(f"CAR1 was given {len(self.times)} times for {free.n_outcomes} outcomes.")
        return super().space(free)

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        if batch.times is not None:
            return Markov(theta ** (batch.times.diff() * (self.gap / self.distance)))
        times = self.times if batch.size == len(self.times) else np.arange(batch.size) * self.gap
        if abs(np.sign(gaps := np.diff(times)).sum()) == len(gaps):
            return Markov(theta ** theta.new_tensor(abs(gaps) / self.distance))
        return Dense(theta ** theta.new_tensor(abs(times[:, None] - times) / self.distance))

    def initial_theta(self, batch: Batch) -> Numbers:
        return [0.5]

    def theta_bounds(self, n_outcomes: int) -> tuple[Numbers, Numbers]:
        power = self.distance / self.gap
        return [max(LEAST_CORRELATION**power, 1e-300)], [MOST_CORRELATION**power]

    def reported(self, values: Tensor) -> tuple[Covariance, Tensor | None]:
        """Report the correlation across one unit of time, unless that is too near 0 or 1 for a float."""
        power = (self.unit or 1) / self.distance
        if not math.log(LEAST_REPORTED) < power * math.log(float(values)) < math.log(MOST_REPORTED):
            return self, None
        return self.at_distance(self.unit or 1), power * values ** (power - 1)

    def at_distance(self, distance: float) -> "CAR1":
        (other := copy(self)).distance = distance
        return other

    def _theta_from(self, other: Covariance, theta: Tensor) -> Tensor | None:
        return theta ** (self.distance / other.distance) if isinstance(other, CAR1) else None

    def boundary_cause(self, values: Tensor) -> str:
        cause = "The likelihood is highest where rho is 0, and car1 has no negative correlations."
        return cause * (float(values) < 1.001 * LEAST_CORRELATION)
