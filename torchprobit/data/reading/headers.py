"""Finding a table's header under any title, and the rows that only repeat or explain it."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from torchprobit.data.names import count_named
from torchprobit.data.reading.cells import HEAD, JUDGED, Cells, Rows, Sample, verdicts
from torchprobit.errors import ProbitError

#: At most this many rows of title are looked for above the header, and this many further headers under it.
MOST_TITLES, MOST_FURTHER_HEADERS = 8, 3


def header_row(rows: Rows, expected: Collection[str], guess: bool) -> int:
    """The row with the most of the `expected` names, or else the first that is about as full as any above the data."""
    filled = [[bool(cell.strip()) for cell in row] for row in rows]
    if not any(counts := [*map(sum, filled)]):
        raise ProbitError("it is empty.")
    if not guess:
        return next(place for place, count in enumerate(counts) if count)
    usual = max(Counter(filter(None, counts)).items(), key=lambda item: item[::-1])[0]
    matches = [count_named(row, expected) if expected else 0 for row in rows]
    best = matches.index(max(matches))
    if matches[best] > 1 or (matches[best] and counts[best] >= max(usual, min(2, max(counts)))):
        return best
    # The rows of data do not count, since a remark beside one makes it fuller than the header.
    fullest = max(counts[: _first_row_of_data(rows, counts, usual)], default=0)
    fullest = fullest if 2 * fullest > usual else usual
    # An index leaves the header's first cell empty.
    return next(
        place
        for place, (cells, count) in enumerate(zip(filled, counts, strict=True))
        if count >= fullest or (count and count == fullest - 1 and (fullest > 2 or cells[:2] == [False, True]))
    )


def _first_row_of_data(rows: Rows, counts: list[int], usual: int) -> int:
    """The first that is as full as most, with cells like those further down."""
    rows = [[cell.strip() for cell in row[:JUDGED]] for row in rows]
    samples = Sample.of_columns(rows[len(rows) // 2 :], max(map(len, rows)))
    for place, row in enumerate(rows[: MOST_TITLES + 1]):
        if counts[place] >= usual and False in (odd := verdicts(row, samples)) and odd.count(True) < odd.count(False):
            return place
    return MOST_TITLES + 1


def repeated_headers(cells: Cells) -> np.ndarray:
    """The rows that equal the header, unless they could be data, as `smoker` is in a column of that name."""
    if not len(rows := cells.rows_where([[name] for name in cells.names])):
        return rows
    rest = cells.without(rows)
    samples = [Sample(column[:HEAD].fill_null("").to_pylist()) for column in rest.columns[:JUDGED]]
    if any(sample.is_numeric and sample.is_odd(name) for name, sample in zip(cells.names, samples, strict=False)):
        return rows
    is_level = any(pc.index(column, name).as_py() >= 0 for name, column in zip(rest.names, rest.columns, strict=True))
    return rows[:0] if is_level or all(len(sample.values) < 2 for sample in samples) else rows


def count_further_headers(head: Rows) -> int:
    """How many of the first rows are questions: words where the rest have numbers, or phrases where those repeat."""
    for count in range(MOST_FURTHER_HEADERS + 1):
        body = head[max(count + 1, min(MOST_FURTHER_HEADERS, len(head) // 2)) :]
        if len(body) < 2:
            break
        samples = Sample.of_columns(body, len(head[0]))
        odd = verdicts(head[count], samples)
        if False in odd or odd.count(True) < min(2, len(odd)):
            break
        # A new level in each column may be chance. Questions are phrases, or stand above numbers.
        oddities = [(cell, sample) for cell, sample, is_odd in zip(head[count], samples, odd, strict=True) if is_odd]
        n_phrases = sum(cell.count(" ") > 1 for cell, _ in oddities)
        if n_phrases < min(2, len(odd)) and not any(sample.is_numeric or "?" in cell for cell, sample in oddities):
            break
    return count
