"""Footnotes and rows of totals under a table. A label such as `Sum` is not enough: the row's numbers must show it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.reading.cells import HEAD, Cells, Rows, Sample, verdicts
from torchprobit.data.values.words import NUMERIC

#: The last rows that are examined. It is enough for the statistics that `describe` prints.
MOST_FOOTERS = 8
#: With fewer rows above it, an unlabelled row could equal their sum or mean by chance or by design.
FEWEST_ROWS = 10
STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "sum": np.sum,
    "count": len,
    "mean": np.mean,
    "deviation": lambda column: [column.std(), column.std(ddof=1)],
    "error": lambda column: column.std(ddof=1) / len(column) ** 0.5,
    "variance": lambda column: [column.var(), column.var(ddof=1)],
    "min": np.min,
    "max": np.max,
    "median": np.median,
    "quartile": lambda column: np.percentile(column, [25, 75]),
}
MOMENTS = {"mean", "deviation", "error", "variance"}


def count_footers(cells: Cells) -> tuple[int, int]:
    """How many of the last rows are no data, and how many above those may be either.

    One row must prove that it is a footer, and the rows after it need only go with it. Labelled rows of statistics
    before it, such as a median, could be data, unless they lack a cell that every row above has.
    """
    samples_of = cache(lambda n_rows: Sample.of_columns(cells.rows(0, n_rows), len(cells.names)))
    numbers_of = cache(lambda place, mark: _numbers(cells.columns[place], mark))
    most = max(0, min(MOST_FOOTERS, len(cells) - 2))
    last_rows = cells.rows(len(cells) - most, most)
    for count in range(most, 0, -1):
        rows, n_above = last_rows[-count:], len(cells) - count
        above = _Above(n_above, samples_of(min(HEAD, n_above)), numbers_of)
        if above.has_footnote(rows[0]) or above.is_proved_summary(rows[0]):
            if all(map(above.goes_with_footers, rows[1:])):
                return count, 0
        elif above.is_labelled_statistic(rows[0]) and all(map(above.goes_with_footers, rows[1:])):
            n_doubtful = next((place for place, row in enumerate(rows) if above.is_proved_summary(row)), count)
            if n_doubtful < count or above.are_beyond_chance(rows):
                return (count, 0) if above.has_new_gap(rows[0]) else (count - n_doubtful, n_doubtful)
    return 0, 0


@dataclass(frozen=True)
class _Above:
    """The rows above some footers: `samples` of their columns, and a column's numbers by place and decimal mark."""

    n_rows: int
    samples: list[Sample]
    numbers_of: Callable[[int, str], np.ndarray]

    def has_footnote(self, row: Sequence[str]) -> bool:
        """A sentence alone in the first column, which otherwise has numbers or a few shorter levels."""
        cell, sample = row[0], self.samples[0]
        if len(row) < 2 or any(row[1:]) or not (" " in cell or cell.startswith("#")) or NUMERIC.fullmatch(cell):
            return False
        return sample.is_numeric or (sample.has_levels and len(cell) > max(map(len, sample.values)))

    def is_proved_summary(self, row: Sequence[str]) -> bool:
        """Whether most of its numbers are statistics of their columns, and are values that no row above has."""
        places = self._numeric_places(row)
        odd = verdicts(row, self.samples)
        if any(is_odd is False and not sample.is_numeric for is_odd, sample in zip(odd, self.samples, strict=True)):
            return False  # It has one of a column's levels.
        new = [place for place in places if row[place].casefold() not in self.samples[place].values]
        is_unlike_data = self.n_rows >= FEWEST_ROWS and any(self._is_out_of_place(row[i], i) for i in new)
        if 2 * len(new) <= len(places) or not (True in odd or is_unlike_data):
            return False
        return 2 * sum(bool(self._statistics(row[i], i, must_be_new=True)) for i in new) > len(places)

    def goes_with_footers(self, row: Sequence[str]) -> bool:
        """Whether most of its numbers are statistics of their columns; or it has no numbers, and nothing like data."""
        if not (places := self._numeric_places(row)):
            return False not in verdicts(row, self.samples)
        return 2 * sum(bool(self._statistics(row[i], i)) for i in places) > len(places)

    def is_labelled_statistic(self, row: Sequence[str]) -> bool:
        """Whether it begins with a word that is no level, and all its numbers are the same statistic."""
        has_label = re.fullmatch(r"\D+", row[0]) and self.samples[0].is_odd(row[0]) is not False
        varies = any(len(self.samples[i].values) >= FEWEST_ROWS for i in self._numeric_places(row))
        return bool(has_label and varies and self._common_statistics(row))

    def are_beyond_chance(self, rows: Rows) -> bool:
        """Whether they have both extremes, or a deviation that no row above has and another statistic."""
        labelled = [row for row in rows if self.is_labelled_statistic(row)]
        new = (self._statistics(row[i], i, must_be_new=True) for row in labelled for i in self._numeric_places(row))
        has_extremes = {"min", "max"} <= set[str]().union(*map(self._common_statistics, labelled))
        return len(labelled) > 1 and (has_extremes or any("deviation" in names for names in new))

    def has_new_gap(self, row: Sequence[str]) -> bool:
        return any(not cell and sample.is_full for cell, sample in zip(row, self.samples, strict=True))

    def _numeric_places(self, row: Sequence[str]) -> list[int]:
        """The columns in which this row has a number. A column of row numbers is left out, since its next looks like a
        count.
        """
        places = [i for i, sample in enumerate(self.samples) if sample.is_numeric and NUMERIC.fullmatch(row[i])]
        return [i for i in places if not self.samples[i].counts_rows]

    def _is_out_of_place(self, cell: str, place: int) -> bool:
        """A fraction among whole numbers, or a number far beyond them."""
        others = self.samples[place].values
        if not all(text.lstrip("-").isdecimal() for text in others):
            return False
        value = _numbers(pa.array([cell]), "," if "." not in cell else ".")[0]
        return not value.is_integer() or abs(value) > 2 * max(abs(int(text)) for text in others)

    def _common_statistics(self, row: Sequence[str]) -> set[str]:
        common = set(STATISTICS)
        for place in self._numeric_places(row):
            if not (common := common & self._statistics(row[place], place)):
                break
        return common

    def _statistics(self, cell: str, place: int, must_be_new: bool = False) -> set[str]:
        """The statistics of its column that the cell equals as far as its digits go, under either decimal mark."""
        found: set[str] = set()
        for mark in ".," if "," in cell + "".join(self.samples[place].values) else ".":
            value = _numbers(pa.array([cell]), mark)[0]
            column = self.numbers_of(place, mark)[: self.n_rows]
            if len(column := column[~np.isnan(column)]) < 2 or (must_be_new and value in column):
                continue
            decimals = re.search(rf"[{mark}](\d+)", cell)
            step = 10.0 ** -len(decimals[1] if decimals else "")
            # A whole number of one digit would match a mean or a deviation by chance.
            names = set(STATISTICS) - (MOMENTS if step == 1 and abs(value) < 10 else set())
            scales = [1, 100] if "%" in cell else [1]
            found |= {
                name
                for name in names
                if np.isclose(np.outer(STATISTICS[name](column), scales), value, rtol=1e-9, atol=0.501 * step).any()
            }
        return found


def _numbers(cells: pa.Array, mark: str) -> np.ndarray:
    """Under this decimal mark, and with NaN for what is no number."""
    bare = pc.replace_substring_regex(pc.replace_substring(cells, "\N{MINUS SIGN}", "-"), rf"[^\d{mark}eE+-]", "")
    bare = pc.replace_substring(bare, mark, ".")
    is_number = pc.match_substring_regex(bare, r"^-?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?$")
    return pc.if_else(is_number, bare, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
