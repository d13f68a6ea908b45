"""The cost of accuracy, its interval, and the ranks that the runs can support.

The figure is the mean squared error times the mean cost, which more particles leave about the same. Its logarithm gets
a standard error by the delta method. Two variants are told apart by Welch's test, at 5% over all the pairs together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

#: The level of the tests, for all pairs together.
ALPHA = 0.05
#: The conventional power, at which the advised number of seeds would show a difference.
POWER = 0.8
#: The kinds of cost, each with the relative error allowed for drift between variants. A machine's speed may drift,
#: which seeds that run one after the other do not reveal; 10% is a cautious allowance for that.
COSTS = {"seconds": 0.1, "coordinates": 0.0}
#: The most seeds that are ever advised.
MOST_SEEDS = 1000


@dataclass(frozen=True)
class Efficiency:
    """A variant's mean squared error times its mean cost, with what its interval needs.

    Attributes:
        value: the figure; lower is better.
        spread: the standard deviation of one run's contribution to its logarithm. It is infinite if there was one run.
        floor: the part of the logarithm's error that more runs do not lower.
    """

    value: float
    spread: float
    runs: int
    floor: float = 0.0

    @classmethod
    def of(cls, squares: np.ndarray, costs: np.ndarray, n_errors: float = math.inf, floor: float = 0.0) -> "Efficiency":
        """From each run's mean squared error and cost, `[n]` each.

        A few runs may agree by luck. So the spread is at least that of the mean square of `n_errors` independent normal
        errors.
        """
        value, spread = float(squares.mean() * costs.mean()), math.inf
        if len(squares) > 1 and value > 0:
            shares = squares / squares.mean() + costs / costs.mean()
            spread = max(float(shares.std(ddof=1)), math.sqrt(2 / n_errors))
        return cls(value, 0.0 if value == 0 else spread, len(squares), floor)

    @property
    def variance(self) -> float:
        """The variance of the figure's logarithm."""
        return self.spread**2 / self.runs + self.floor**2

    def interval(self) -> tuple[float, float]:
        """The 95% interval; NaN if there was one run."""
        factor = _exp(_quantile([self], ALPHA) * math.sqrt(self.variance))
        return self.value / factor, self.value * factor

    def over(self, other: "Efficiency", alpha: float = ALPHA) -> tuple[float, float, float]:
        """The ratio of the figures, and its interval."""
        ratio = self.value / other.value if other.value else math.inf if self.value else 1.0
        factor = _exp(_quantile([self, other], alpha) * math.sqrt(self.variance + other.variance))
        return ratio, ratio / factor, ratio * factor

    def seeds_to_tell(self, other: "Efficiency", alpha: float) -> float:
        """The seeds that each variant needs to show the observed difference.

        It is infinite beyond MOST_SEEDS, and NaN if either had one run.
        """
        if not math.isfinite(spreads := self.spread**2 + other.spread**2):
            return math.nan
        if not self.value * other.value:
            return math.inf
        gap = math.log(self.value / other.value)
        for seeds in range(min(self.runs, other.runs) + 1, MOST_SEEDS + 1):
            needed = float(stdtrit(2 * seeds - 2, 1 - alpha / 2) + ndtri(POWER)) ** 2
            if gap**2 >= needed * (spreads / seeds + self.floor**2 + other.floor**2):
                return seeds
        return math.inf


def ranked(figures: Sequence[Efficiency]) -> list[tuple[int, float]]:
    """Each variant's rank, and the seeds that would separate it from the best variant that it is tied with.

    The rank is one more than the number of variants that are significantly better. The seeds are NaN if no tied variant
    has a lower figure.
    """
    alpha, found = ALPHA / max(1, math.comb(len(figures), 2)), []
    for figure in figures:
        lower = sorted((other for other in figures if other.value < figure.value), key=lambda other: other.value)
        tied = [other for other in lower if not figure.over(other, alpha)[1] > 1]
        found.append((1 + len(lower) - len(tied), figure.seeds_to_tell(tied[0], alpha) if tied else math.nan))
    return found


def _quantile(figures: Sequence[Efficiency], alpha: float) -> float:
    """Student's quantile, with Satterthwaite's degrees of freedom."""
    if any(each.runs < 2 for each in figures):
        return math.nan
    unsure = sum((each.spread**2 / each.runs) ** 2 / (each.runs - 1) for each in figures)
    return float(stdtrit(sum(each.variance for each in figures) ** 2 / unsure if unsure else 1e9, 1 - alpha / 2))


def _exp(power: float) -> float:
    return math.inf if power > 700 else math.exp(power)
