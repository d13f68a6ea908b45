"""A table before typing."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.values.words import MISSING, NO_NUMBER, NUMERIC, folded, trimmed

#: A file's layout is judged from this many of its first rows, and this many of its first columns. They bound the time.
HEAD, JUDGED = 200, 100
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Cells:
    """Named columns: text, or Series from a format that has types.

    Attributes:
        labels: by column, the words that a statistics package attached to some numbers.
        separator: of a text file.
        with_points: for a workbook, the columns that hold true numbers, which are here written with a decimal point.
        marks_missing: whether the format marks missing values itself, so that the word `NA` is a level.
        index: that of a stored DataFrame.
    """

    names: list[str]
    columns: list[pa.ChunkedArray | pd.Series]
    notes: list[str] = field(default_factory=list)
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    separator: str | None = None
    with_points: Collection[int] | None = None
    marks_missing: bool = False
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    def noting(self, *notes: str) -> "Cells":
        return replace(self, notes=[*self.notes, *notes])

    def trimmed(self) -> "Cells":
        return replace(self, names=[*map(trimmed, self.names)], columns=[*map(_stripped, self.columns)])

    def respelt(self, expected: Collection[str]) -> "Cells":
        """With the `expected` spelling of each name that differs from one only in letter case."""
        wanted = {folded(name): name for name in set(expected) - set(self.names)}
        counts = Counter(map(folded, self.names))
        changes = {
            name: wanted[key]
            for name in self.names
            if name not in expected and counts[key := folded(name)] == 1 and key in wanted
        }
        labels = {changes.get(name, name): of_column for name, of_column in self.labels.items()}
        cells = replace(self, names=[changes.get(name, name) for name in self.names], labels=labels)
        return cells.noting(*(f"The column {name} is taken for {hint}." for name, hint in changes.items()))

    def without(self, rows: Sequence[int] | np.ndarray) -> "Cells":
        if not len(rows):
            return self
        kept = np.ones(len(self), dtype=bool)
        kept[rows] = False
        mask = pa.array(kept)
        return replace(self, columns=[column.filter(mask) for column in self.columns])

    def rows(self, first: int, count: int) -> list[tuple[str, ...]]:
        columns = [column[first : first + count].fill_null("").to_pylist() for column in self.columns]
        return list(zip(*columns, strict=True))

    def samples(self) -> Iterator[tuple[int, pa.Array]]:
        """The place and first cells of each of the first columns of text, which show how the file writes numbers."""
        for place, column in enumerate(self.columns[: 5 * JUDGED]):
            if not isinstance(column, pd.Series):
                yield place, column[: 50 * HEAD].combine_chunks()

    def rows_where(self, texts: Sequence[Sequence[str | None]]) -> np.ndarray:
        """The rows whose cell in each column is one of that column's texts."""
        rows = None
        for column, wanted in zip(self.columns, texts, strict=True):
            found = np.flatnonzero(pc.is_in(column if rows is None else column.take(rows), pa.array(wanted)))
            if not len(rows := found if rows is None else rows[found]):
                break
        return np.zeros(0, dtype=int) if rows is None else rows

    def empty_rows(self, or_missing: bool) -> np.ndarray:
        """The rows of a text file or workbook that are empty; with `or_missing`, also those with only words for
        missing.
        """
        if isinstance(self.columns[0], pd.Series):
            return np.zeros(0, dtype=int)
        return self.rows_where(
            [[*MISSING, None if self.marks_missing else "NA"] if or_missing else [""]] * len(self.names)
        )


class Sample:
    """Some of a column's cells, which show whether another cell is like them."""

    def __init__(self, cells: Sequence[str]) -> None:
        counts = {text: count for text, count in Counter(cells).items() if has_value(text)}
        self.values = {text.casefold() for text in counts}
        self.is_numeric = bool(counts) and all(NUMERIC.fullmatch(text) for text in counts)
        self.counts_rows = len(cells) > 1 and list(cells) in (
            [*map(str, range(first, first + len(cells)))] for first in (0, 1)
        )
        self.is_full = all(cells)
        self.has_levels = 0 < 3 * len(counts) <= sum(counts.values())

    @classmethod
    def of_columns(cls, rows: Rows, width: int) -> list["Sample"]:
        return [cls([row[place] for row in rows if place < len(row)]) for place in range(width)]

    def is_odd(self, cell: str) -> bool | None:
        """Whether it is a word among numbers, or a new word where the others repeat. None if that cannot be told."""
        if not has_value(cell):
            return None
        if self.is_numeric:
            return not NUMERIC.fullmatch(cell)
        return cell.casefold() not in self.values if self.has_levels else None


def verdicts(row: Sequence[str], samples: Sequence[Sample]) -> list[bool | None]:
    """For each of a row's cells, whether it is odd in its column."""
    return [sample.is_odd(cell) for cell, sample in zip(row, samples, strict=False)]


def blanked(cells: pa.Array, words: Collection[str]) -> pa.Array:
    """The cells with these words replaced by nulls."""
    if not words or not pc.any(marked := pc.is_in(cells, pa.array([*words], pa.string()))).as_py():
        return cells
    return pc.if_else(marked, None, cells)


def has_value(cell: str) -> bool:
    return bool(cell) and not NO_NUMBER.fullmatch(cell)


def _stripped(column: pa.ChunkedArray) -> pa.ChunkedArray:
    # As signed bytes, spaces and all beyond ASCII are at most 32. Most columns have none, and need no copy.
    if all(np.frombuffer(chunk.buffers()[2] or b"", np.int8).min(initial=127) > 32 for chunk in column.chunks):
        return column
    return pc.utf8_trim(column, " \t\r\n\u00a0\u200b\u3000\ufeff")
