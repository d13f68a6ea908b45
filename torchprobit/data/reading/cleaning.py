"""From a grid of text to the rows that are data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchprobit.data.reading.cells import HEAD, JUDGED, Cells
from torchprobit.data.reading.footers import count_footers
from torchprobit.data.reading.headers import count_further_headers, repeated_headers
from torchprobit.data.reading.request import Request


def cleaned(cells: Cells, request: Request) -> Cells:
    """Without repeated and further headers, totals and footnotes. Whether an empty row is data depends on the model."""
    if len(repeats := repeated_headers(cells)):
        cells = cells.without(repeats).noting(f"The header is repeated in {len(repeats)} rows, which are skipped.")
    empty = cells.empty_rows()
    places = np.delete(np.arange(len(cells)), empty)
    judged = replace(cells, names=cells.names[:JUDGED], columns=cells.columns[:JUDGED]).without(empty)
    if n_headers := count_further_headers(head := judged.rows(0, HEAD)):
        note = f"The row {_shown(head[0])} is taken for a second header, and skipped"
        cells = cells.noting(note + (f" with the next {n_headers - 1}." if n_headers > 1 else "."))
        judged = judged.without(range(n_headers))
    skipped = list(places[:n_headers])
    if n_footers := count_footers(judged, request.names if request.fitted else None):
        footers = judged.rows(len(judged) - n_footers, n_footers)
        cells = cells.noting(*(f"The row {_shown(row)} at the foot is no data, and is skipped." for row in footers))
        skipped += range(places[-n_footers - 1] + 1, len(cells))
    return cells.without(skipped)


def _shown(row: Sequence[str]) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) < 50 else text[:47] + "...")
