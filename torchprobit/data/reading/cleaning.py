"""From a grid of text to the rows that are data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import dropwhile

import numpy as np

from torchprobit.data.guesses import Doubt
from torchprobit.data.reading.cells import HEAD, JUDGED, Cells, has_value
from torchprobit.data.reading.footers import count_footers
from torchprobit.data.reading.headers import count_further_headers, repeated_headers
from torchprobit.data.reading.request import Request
from torchprobit.data.roles import Role
from torchprobit.data.values import dates
from torchprobit.data.values.words import NUMERIC, folded


def cleaned(cells: Cells, request: Request) -> Cells:
    """The cells without repeated or further headers, totals and footnotes. Empty rows stay, since they may be data."""
    is_a_case = partial(_is_a_case, names=cells.names, request=request)
    if not is_a_case(cells.names) and len(repeats := repeated_headers(cells)):
        cells = cells.without(repeats).noting(f"The header is repeated in {len(repeats)} rows, which are skipped.")
    empty = cells.empty_rows(or_missing=True)
    places = np.delete(np.arange(len(cells)), empty)
    skipped = list[int]()
    judged = replace(cells, names=cells.names[:JUDGED], columns=cells.columns[:JUDGED]).without(empty)
    if (n_headers := count_further_headers(head := judged.rows(0, HEAD))) and not is_a_case(head[0]):
        note = f"The row {_shown(head[0])} is taken for a second header, and skipped"
        cells = cells.noting(note + (f" with the next {n_headers - 1}." if n_headers > 1 else "."))
        judged = judged.without(range(n_headers))
        skipped = list(places[:n_headers])
    n_footers, n_doubtful = count_footers(judged)
    foot = judged.rows(len(judged) - n_footers - n_doubtful, n_footers + n_doubtful)
    if footers := list(dropwhile(is_a_case, foot[n_doubtful:])):
        cells = cells.noting(*(f"The row {_shown(row)} at the foot is no data, and is skipped." for row in footers))
        skipped += range(places[-len(footers) - 1] + 1, len(cells))
    if n_doubtful and not request.fitted:
        rows = " and ".join(map(_shown, foot[:n_doubtful]))
        cause = "may be statistics of the rows above"
        cells = cells.noting(Doubt(f"At the foot, {rows} {cause}, but are kept as data. If they are not, delete them."))
    return cells.without(skipped)


def _is_a_case(row: Sequence[str], names: list[str], request: Request) -> bool:
    """Whether a row of a table to predict for has only numbers, dates and fitted levels where the model reads it."""
    if not request.fitted:
        return False
    in_use = {folded(name): {*map(folded, request.levels_of(name, Role.NONE))} for name in request.names}
    cells = [(cell, in_use[folded(name)]) for name, cell in zip(names, row, strict=False) if folded(name) in in_use]
    return all(
        not has_value(cell) or folded(cell) in levels or NUMERIC.fullmatch(cell) or dates.readings([cell])
        for cell, levels in cells
    )


def _shown(row: Sequence[str]) -> str:
    text = ", ".join(filter(None, row))
    return repr(text if len(text) < 50 else text[:47] + "...")
