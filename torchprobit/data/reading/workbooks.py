"""Cells from Excel and OpenDocument workbooks, as text, so that they are cleaned as a text file's are."""

import datetime
import io
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import pyarrow as pa

from torchprobit.data.reading.cells import HEAD, Cells
from torchprobit.data.reading.headers import header_row
from torchprobit.data.values.words import label


def sheets(raw: bytes, expected: Collection[str], guess: bool) -> dict[str, Callable[[], Cells]]:
    """A reader for each sheet that has cells, by its name, the hidden ones last."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    listed = sorted(book.sheets_metadata, key=lambda sheet: sheet.visible != SheetVisibleEnum.Visible)
    found = {sheet.name: book.get_sheet_by_name(sheet.name) for sheet in listed if sheet.typ == SheetTypeEnum.WorkSheet}
    return {name: partial(_cells, sheet, expected, guess) for name, sheet in found.items() if sheet.height}


def _cells(sheet: Any, expected: Collection[str], guess: bool) -> Cells:
    rows = sheet.to_python()
    header = header_row([[*map(_text, row)] for row in rows[:HEAD]], expected, guess)
    columns = [column[1:] for column in zip(*rows[header:], strict=True)]
    return Cells(
        [*map(_text, rows[header])],
        [pa.chunked_array([[*map(_text, column)]], pa.string()) for column in columns],
        with_points={place for place, column in enumerate(columns) if any(map(_is_fraction, column))},
    )


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return label(cell / datetime.timedelta(days=1))
    return label(cell)


def _is_fraction(cell: object) -> bool:
    return isinstance(cell, float) and not cell.is_integer()
