"""A table before typing, and the cleaning that finds it in a grid of text."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.values.words import MISSING, NO_NUMBER, folded, trimmed
from torchprobit.errors import ProbitError

#: The header is sought in so many rows, and the rows below it are judged by as many.
HEAD = 200
#: Under the header and at the foot, at most so many rows may be something other than data.
MOST_EXTRA_ROWS = 3
FEWEST_FOR_A_TOTAL = 10
NUMERIC = re.compile(r"[^\w]{0,3}\d[\d.,' \u00a0\u202f]*(?:[eE][+-]?\d+)?[^\w]{0,2}")
TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Cells:
    """Named columns: trimmed text, or Series from a format that has types.

    Attributes:
        labels: by column, the words that a statistics package attached to some numbers.
        separator: of a text file.
        with_points: the columns of a workbook that hold true numbers, which are here written with a decimal point.
        marks_missing: whether the file has its own way to say missing, so that the word `NA` is a level.
        index: that of a stored DataFrame.
    """

    names: list[str]
    columns: list[pa.ChunkedArray | pd.Series]
    notes: list[str] = field(default_factory=list)
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    separator: str | None = None
    with_points: Collection[int] = ()
    marks_missing: bool = False
    index: pd.Index | None = None

    def noting(self, *notes: str) -> "Cells":
        return replace(self, notes=[*self.notes, *notes])

    def respelt(self, hints: Collection[str]) -> "Cells":
        """With the spelling in `hints` of each name that differs from one only in letter case."""
        wanted, counts = (
            {folded(name): name for name in hints if name not in self.names},
            Counter(map(folded, self.names)),
        )
        changes = {
            name: wanted[key]
            for name in self.names
            if name not in hints and counts[key := folded(name)] == 1 and key in wanted
        }
        labels = {changes.get(name, name): own for name, own in self.labels.items()}
        cells = replace(self, names=[changes.get(name, name) for name in self.names], labels=labels)
        return cells.noting(*(f"The column {name} is taken for {hint}." for name, hint in changes.items()))

    def without(self, rows: Sequence[int] | np.ndarray) -> "Cells":
        if not len(rows):
            return self
        kept = np.ones(len(self.columns[0]), dtype=bool)
        kept[rows] = False
        return replace(self, columns=[column.filter(kept) for column in self.columns])

    def rows(self, first: int, count: int) -> list[tuple[str, ...]]:
        return list(zip(*(column[first : first + count].to_pylist() for column in self.columns), strict=True))


def header_row(rows: Rows, hints: Collection[str]) -> int:
    """The row with the most of the names in `hints`, or else the first that is about as full as the rows below it."""
    if not any(cell.strip() for row in rows for cell in row):
        raise ProbitError("it is empty.")
    filled = [[bool(cell.strip()) for cell in row] for row in rows]
    counts, matches = [*map(sum, filled)], [count_hints(row, hints) for row in rows]
    if max(matches) > 1 or (max(matches) and counts[matches.index(max(matches))] == max(counts)):
        return matches.index(max(matches))
    usual = max(Counter(filter(None, counts)).items(), key=lambda item: item[::-1])[0]
    usual = max(usual, *counts[: MOST_EXTRA_ROWS * 3])
    # An index leaves the header's first cell empty.
    return next(
        place
        for place, (cells, count) in enumerate(zip(filled, counts, strict=True))
        if count >= usual or (count and count == usual - 1 and (usual > 2 or cells[:2] == [False, True]))
    )


def count_hints(row: Sequence[str], hints: Collection[str]) -> int:
    return len({*map(folded, row)} & {folded(name) for name in hints if not NUMERIC.fullmatch(name)})


def cleaned(cells: Cells, keep_empty_rows: bool) -> Cells:
    """Text columns without the rows that are no data: empty ones, further headers, totals and footnotes."""
    cells = replace(cells, names=[*map(trimmed, cells.names)], columns=[*map(_stripped, cells.columns)])
    if not keep_empty_rows:
        cells = cells.without(_rows_where(cells, [[*MISSING, "" if cells.marks_missing else "NA"]] * len(cells.names)))
    if len(repeats := _rows_where(cells, [[name] for name in cells.names])) and len(cells.names) > 1:
        cells = cells.without(repeats).noting(f"The header is repeated in {len(repeats)} rows, which are skipped.")
    head = cells.rows(0, HEAD)
    if count := _further_headers(head):
        note = f"The row {_shown(head[0])} is taken for a second header, and skipped"
        cells = cells.without(range(count)).noting(note + (f" with the next {count - 1}." if count > 1 else "."))
    for _ in range(MOST_EXTRA_ROWS):
        last = len(cells.columns[0]) - 1
        if last < 2 or not _is_footer(row := cells.rows(last, 1)[0], cells, last):
            break
        cells = cells.without([last]).noting(f"The row {_shown(row)} at the foot is no data, and is skipped.")
    return cells


def _stripped(column: pa.ChunkedArray) -> pa.ChunkedArray:
    column = column.fill_null("") if column.null_count else column
    # As signed bytes, spaces and all beyond ASCII are at most 32. Most columns have none, and need no copy.
    if all(np.frombuffer(chunk.buffers()[2] or b"", np.int8).min(initial=127) > 32 for chunk in column.chunks):
        return column
    return pc.utf8_trim(column, " \t\r\n\u00a0\u200b\u3000\ufeff")


def _rows_where(cells: Cells, texts: Sequence[Sequence[str]]) -> np.ndarray:
    """Those whose cell in each column is one of that column's texts."""
    rows = None
    for column, own in zip(cells.columns, texts, strict=True):
        found = np.flatnonzero(pc.is_in(column if rows is None else column.take(rows), pa.array(own)))
        if not len(rows := found if rows is None else rows[found]):
            break
    return np.zeros(0, dtype=int) if rows is None else rows


def _further_headers(head: Rows) -> int:
    """How many of the first rows have words where the rest have numbers, or words of their own where those repeat."""
    for count in range(MOST_EXTRA_ROWS + 1):
        body = head[max(count + 1, min(MOST_EXTRA_ROWS, len(head) // 2)) :]
        if len(body) < 2:
            break
        verdicts = [_is_odd(cell, column) for cell, *column in zip(head[count], *body, strict=True)]
        if False in verdicts or verdicts.count(True) < min(2, len(verdicts)):
            break
        # A level of its own in each column may be chance. A question is a phrase, or stands above numbers.
        odd = [(cell, below) for cell, below, verdict in zip(head[count], body[-1], verdicts, strict=True) if verdict]
        if not any(NUMERIC.fullmatch(below) or cell.count(" ") > 1 or "?" in cell for cell, below in odd):
            break
    return count


def _is_odd(cell: str, column: Sequence[str]) -> bool | None:
    """None where the cell or the column cannot tell."""
    values = Counter(text for text in column if text and not NO_NUMBER.fullmatch(text))
    if not cell or not values or NO_NUMBER.fullmatch(cell):
        return None
    if all(NUMERIC.fullmatch(text) for text in values):
        return not NUMERIC.fullmatch(cell)
    return cell.casefold() not in map(str.casefold, values) if 3 * len(values) <= values.total() else None


def _is_footer(row: Sequence[str], cells: Cells, place: int) -> bool:
    """A remark, a row that says it is a total, or one that is."""
    filled, head = [i for i, cell in enumerate(row) if cell], cells.rows(0, min(HEAD, place))
    if not filled:
        return False
    cell, above = row[filled[0]], [each[filled[0]] for each in head]
    is_alone = pc.index(cells.columns[filled[0]], cell).as_py() == place
    if TOTAL.fullmatch(cell) and is_alone and (place >= FEWEST_FOR_A_TOTAL or NUMERIC.fullmatch(above[0])):
        return True
    if filled == [0] and len(row) > 1 and not NUMERIC.fullmatch(cell) and (" " in cell or cell.startswith("#")):
        return is_alone and _is_odd(cell, above[:-2]) is not False
    sums = (_is_sum(row[i], [each[i] for each in head], cells.columns[i][:place]) for i in filled)
    return place >= FEWEST_FOR_A_TOTAL and sum(sums) > 1


def _is_sum(cell: str, head: Sequence[str], column: pa.ChunkedArray) -> bool:
    """Of whole numbers, and far above each, as no real row is."""
    if not all(text.isdecimal() for text in (cell, *filter(None, head))):
        return False
    if int(cell) <= 2 * max(int(text or 0) for text in head):
        return False
    return pd.to_numeric(column.to_pandas(), errors="coerce").sum() == int(cell)


def _shown(row: Sequence[str]) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) < 50 else text[:47] + "...")
