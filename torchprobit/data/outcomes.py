"""The kinds of outcome that the left of a formula can declare, as in `censored(hours, lower=0)`.

A new measured kind is a subclass of `Outcome`, here or in the user's code.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchprobit.errors import ProbitError
from torchprobit.model.configured import subclasses

#: A number, or an array in the shape of the outcome's values.
Numbers = float | np.ndarray


class Outcome:
    """How a column's values relate to a latent normal value, which is in the column's units.

    A formula calls a subclass by its `keyword`. The first argument there is the column. The others are numbers or
    columns, and go to the constructor.

    Attributes:
        has_one_column: false if the other arguments are observed data too, as in `interval(low, high)`. A table for
            prediction then needs none of them.
    """

    keyword: ClassVar[str]
    has_one_column: ClassVar[bool] = True
    _is_measured: ClassVar[bool] = True

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest latent value that would give each value. They are equal if it is seen exactly.

        An end is infinite if it is open. A missing response has two NaN ends, or two open ones.
        """
        raise ProbitError(f"The outcome {type(self).__name__} must define `cells`.")

    def limits(self) -> tuple[Numbers, Numbers]:
        """The lower and upper limits, for an outcome that is recorded as the limit when it lies beyond it.

        Expected values and events are about the latent value clipped to these.
        """
        return -math.inf, math.inf

    def values(self, latent: np.ndarray) -> np.ndarray:
        """What would be recorded for these latent values, for `simulate` and `impute`. By default, the value within its
        limits.
        """
        return np.clip(latent, *self.limits())


class Binary(Outcome):
    """Yes or no. Its `Categories` say which value is which."""

    keyword, _is_measured = "binary", False


class Ordinal(Outcome):
    """Ordered categories, between thresholds that are estimated."""

    keyword, _is_measured = "ordinal", False


class Continuous(Outcome):
    """A value that is seen exactly."""

    keyword = "continuous"

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, values


@dataclass
class Censored(Outcome):
    """A value at a limit, or beyond it, says only that the latent value reached it. A limit of None or NaN means no
    censoring on that side.
    """

    keyword = "censored"
    lower: Numbers | None = None
    upper: Numbers | None = None

    def limits(self) -> tuple[Numbers, Numbers]:
        if self.lower is None and self.upper is None:
            raise ProbitError("It needs a limit, as in censored(y, lower=0).")
        lower = _or_open(self.lower, -math.inf)
        upper = _or_open(self.upper, math.inf)
        refuse_cells(lower >= upper, "the lower limit is not below the upper one", lower, upper)
        return lower, upper

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.limits()
        values = np.clip(values, lower, upper)
        return np.where(is_at(values, lower), -math.inf, values), np.where(is_at(values, upper), math.inf, values)


@dataclass
class Interval(Outcome):
    """The first argument is the low end. A missing end is open, and equal ends are a value that is seen exactly."""

    keyword, has_one_column = "interval", False
    high: Numbers

    def cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _or_open(values, -math.inf), _or_open(self.high, math.inf)


def is_at(values: np.ndarray, limit: Numbers, reach: float | None = None) -> np.ndarray:
    """Whether each value is at the limit, allowing for a limit such as log(7.25) written in single precision.

    The allowance is kept small beside the values' `reach`, which by default is their range.
    """
    if reach is None:
        finite = values[np.isfinite(values)]
        reach = np.ptp(finite) if finite.size else 0.0
    with np.errstate(invalid="ignore"):
        return np.abs(values - limit) <= np.minimum(2e-7 * np.abs(limit), 1e-6 * reach)


def kinds() -> dict[str, type[Outcome]]:
    """Every kind of outcome that has been defined, by keyword."""
    return {kind.keyword: kind for kind in subclasses(Outcome) if "keyword" in vars(kind)}


def refuse_cells(marked: np.ndarray, cause: str, *shown: Numbers) -> None:
    """Refuse the marked cells, with the first of them as an example."""
    if marked.any():
        example = " and ".join(f"{np.broadcast_to(each, marked.shape)[marked][0]:.10g}" for each in shown)
        raise ProbitError(f"In {marked.sum():,} of the rows {cause}, as with {example}.")


def _or_open(ends: Numbers | None, infinite: float) -> np.ndarray:
    return np.asarray(infinite) if ends is None else np.where(np.isnan(ends), infinite, ends)
