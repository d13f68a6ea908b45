"""Footnotes and rows of totals under a table. A label such as `Sum` proves nothing: the row's numbers must."""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.reading.cells import HEAD, Cells, Rows, Sample, has_value, verdicts
from torchprobit.data.values.words import NUMERIC

MOST_FOOTERS = 8
#: With fewer rows above it, a row with no label of its own could be their sum or mean by chance or by design.
FEWEST_ROWS = 10


def count_footers(cells: Cells) -> int:
    """How many of the last rows are no data. The first of them must prove it; the others need only go with it."""
    for above, (first, *others) in _feet(cells):
        if (above.has_footnote(first) or above.is_proved_summary(first)) and all(map(above.goes_with_footers, others)):
            return 1 + len(others)
    return 0


def likely_extremes(cells: Cells) -> list[Sequence[str]]:
    """Two labelled rows at the foot with each column's least and greatest value, which could still be data."""
    for above, (first, *others) in _feet(cells):
        for one, other in permutations([np.min, np.max]):
            if above.has_extremes(first, one) and (rest := [row for row in others if above.has_extremes(row, other)]):
                return [first, rest[0]]
    return []


def _feet(cells: Cells) -> Iterator[tuple["_Above", Rows]]:
    """Each number of last rows, the most first, with the rows above them."""
    samples_of = cache(lambda n_rows: Sample.of_columns(cells.rows(0, n_rows), len(cells.names)))
    last_rows = cells.rows(len(cells) - (most := max(0, min(MOST_FOOTERS, len(cells) - 2))), most)
    for count in range(most, 0, -1):
        yield _Above(cells, n_above := len(cells) - count, samples_of(min(HEAD, n_above))), last_rows[-count:]


class _Above:
    """The rows above some footers, and `samples` of their columns."""

    def __init__(self, cells: Cells, n_rows: int, samples: list[Sample]) -> None:
        self.cells, self.n_rows, self.samples = cells, n_rows, samples
        self.numbers = cache(self._numbers)

    def has_footnote(self, row: Sequence[str]) -> bool:
        """A sentence alone in the first column, which otherwise has numbers or a few shorter levels."""
        cell, sample = row[0], self.samples[0]
        if len(row) < 2 or any(row[1:]) or not (" " in cell or cell.startswith("#")) or NUMERIC.fullmatch(cell):
            return False
        return sample.is_numeric or (sample.has_levels and len(cell) > max(map(len, sample.values)))

    def is_proved_summary(self, row: Sequence[str]) -> bool:
        """Whether most of its numbers are statistics of their columns, and are values that no row above has."""
        places, odd = self._numeric_places(row), verdicts(row, self.samples)
        if any(is_odd is False and not sample.is_numeric for is_odd, sample in zip(odd, self.samples, strict=True)):
            return False  # It has one of a column's levels.
        new = [place for place in places if row[place].casefold() not in self.samples[place].values]
        is_unlike_data = self.n_rows >= FEWEST_ROWS and any(self._is_out_of_place(row[i], i) for i in new)
        if 2 * len(new) <= len(places) or not (True in odd or is_unlike_data):
            return False
        return 2 * sum(self._is_statistic(row[i], i, must_be_new=True) for i in new) > len(places)

    def goes_with_footers(self, row: Sequence[str]) -> bool:
        """Whether most of its numbers are statistics of their columns; or it has no numbers, and nothing like data."""
        if not (places := self._numeric_places(row)):
            return False not in verdicts(row, self.samples)
        return 2 * sum(self._is_statistic(row[i], i, must_be_new=False) for i in places) > len(places)

    def has_extremes(self, row: Sequence[str], extreme: Callable[..., Any]) -> bool:
        """Whether it begins with a word, and each of its numbers is this extreme, some in a column of many values."""
        places = self._numeric_places(row)
        if NUMERIC.fullmatch(row[0]) or self.samples[0].is_odd(row[0]) is False or not row[0]:
            return False
        if not any(len(self.samples[i].values) >= FEWEST_ROWS for i in places):
            return False
        marks = {i: "," if "," in row[i] and "." not in row[i] else "." for i in places}
        values = {i: _number(row[i], marks[i])[0] for i in places}
        # The sample clears most rows, with no need to read a whole column.
        sampled = ([values[i], *(_number(text, marks[i])[0] for text in self.samples[i].values)] for i in places)
        if not all(extreme(own) == own[0] for own in sampled):
            return False
        return all(extreme(self.numbers(i, marks[i])) == values[i] for i in places)

    def _numeric_places(self, row: Sequence[str]) -> list[int]:
        """Not those of row numbers, whose next is the count of the rows above."""
        places = [i for i, sample in enumerate(self.samples) if sample.is_numeric and NUMERIC.fullmatch(row[i])]
        return [i for i in places if not self.samples[i].counts_rows]

    def _is_out_of_place(self, cell: str, place: int) -> bool:
        """A fraction among whole numbers, or a number far beyond them."""
        others = self.samples[place].values
        if not all(text.lstrip("-").isdecimal() for text in others):
            return False
        value = _number(cell, "," if "." not in cell else ".")[0]
        return not value.is_integer() or abs(value) > 2 * max(abs(int(text)) for text in others)

    def _is_statistic(self, cell: str, place: int, must_be_new: bool) -> bool:
        """As far as its digits go, under either decimal mark."""
        for mark in ".,":
            (value, step), column = _number(cell, mark), self.numbers(place, mark)
            if len(column) < 2 or (must_be_new and value in column):
                continue
            variances = np.array([column.var(), column.var(ddof=1), column.var(ddof=1) / len(column)])
            figures = [column.sum(), len(column)]
            # A whole number of one digit would match one of the others by chance.
            if not must_be_new or step < 1 or abs(value) >= 10:
                figures += [column.mean() * (100 if "%" in cell else 1), column.mean(), *variances, *np.sqrt(variances)]
                figures += [*np.percentile(column, [0, 25, 50, 75, 100])]
            if np.isclose(figures, value, rtol=1e-9, atol=0.501 * step).any():
                return True
        return False

    def _numbers(self, place: int, mark: str) -> np.ndarray:
        positions, texts = pd.factorize(self.cells.columns[place][: self.n_rows].fill_null("").to_pandas())
        values = np.array([_number(text, mark)[0] if has_value(text) else np.nan for text in texts])[positions]
        return values[~np.isnan(values)]


def _number(text: str, mark: str) -> tuple[float, float]:
    """The value under this decimal mark, or NaN; and the worth of its last digit."""
    bare = re.sub(rf"[^\d{mark}eE+-]", "", text.replace("\N{MINUS SIGN}", "-")).replace(mark, ".")
    try:
        return float(bare), 10.0 ** int(Decimal(bare).as_tuple().exponent)
    except (ValueError, ArithmeticError):
        return np.nan, np.nan
