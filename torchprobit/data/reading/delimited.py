"""Cells from delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchprobit.data.guesses import Doubt
from torchprobit.data.names import count_named
from torchprobit.data.reading import quotes
from torchprobit.data.reading.cells import HEAD, Cells, Rows
from torchprobit.data.reading.encodings import as_utf8
from torchprobit.data.reading.headers import header_row
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.reading.sizes import require_room_for_text
from torchprobit.errors import ProbitError
from torchprobit.options import option

SEPARATORS = ("\t", ";", ",", "|")
NAMED_SEPARATORS = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}
ID_NAME = re.compile(r"(?:.*[\W_])?(?:id|row|no|nr|case|obs|subject)", re.IGNORECASE)
#: Arrow parses this much at a time, which stays in the cache; or more, to have this many bytes of each column. They
#: affect only speed.
BLOCK_BYTES, COLUMN_BYTES = 2**20, 2**10
#: Where the rows are long, the head ends after this many characters, but not before this many lines. They bound the
#: time.
HEAD_CHARACTERS, FEWEST_LINES = 2**18, 16


def read_delimited(raw: bytes, options: Options, request: Request) -> Cells:
    csv.field_size_limit(2**31 - 1)  # Python's own limit is 128 kB, and can be set only for the whole process.
    text, notes = as_utf8(raw, options, request)
    if b"\r\r\n" in text[:BLOCK_BYTES]:  # Python's csv module ends lines so on Windows, unless it is told not to.
        text = text.replace(b"\r\r\n", b"\n")
    separator = options.separator
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', text):  # Excel's own hint.
        text = text[declared.end() :]
        separator = separator or declared[1].decode()
    if separator is None and not options.guess:
        separator = (request.fitted and request.fitted.separator) or ","
    lines = _head(text)
    separator = NAMED_SEPARATORS.get(separator, separator) if separator else _separator(lines, request.names)
    if len(separator.encode()) != 1:
        raise ProbitError(f"the separator must be one character, not {separator!r}.")
    # Arrow takes neither runs of spaces nor a space before a quote.
    suits_arrow = separator != " " and not re.search(rf'(?:^|{re.escape(separator)}) +"', "".join(lines), re.MULTILINE)
    if suits_arrow and (cells := _cells(text, separator, options, request)) is not None:
        return replace(cells, notes=[*notes, *cells.notes])
    text, strays = quotes.as_plain_csv(list(_lines(text)), separator)
    if strays and not options.guess:
        raise ProbitError(f"a quote is not closed in the line {strays[0][:50]!r}, so it would swallow what follows.")
    if strays:
        notes.append(
            Doubt(
                f"A quote that its cell does not close, as in the line {strays[0][:50]!r}, is read as a character, so "
                "that each line stays a row. If a cell has several lines, put quotes round it and double those inside."
            )
        )
    cells = _cells(text, ",", options, request, original=separator)
    assert cells is not None
    return replace(cells, notes=[*notes, *cells.notes], separator=separator)


def _cells(
    text: bytes, separator: str, options: Options, request: Request, original: str | None = None
) -> Cells | None:
    """The cells; or None if quotes may have swallowed rows, unless the text was rewritten from its `original`
    separator.
    """
    lines = _head(text)
    reader = csv.reader(lines, delimiter=separator)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True) if lines else ((), ())
    header = header_row(rows, request.names, options.guess)
    notes = []
    names = list(rows[header])
    body = [row for row in rows[header + 1 :] if any(row)]
    if options.guess and _has_row_names(names, body):
        names = ["", *names]
        notes = ["The header is one name short, so the first column is taken for row names."]
    width = max(len(names), Counter(map(len, body)).most_common(1)[0][0] if body else 0)
    require_room_for_text(len(text), lines, width)
    quotes_words = options.guess and original is None and _quotes_words(lines, separator)
    start = sum(len(line.encode()) for line in lines[: ends[header]])
    table, uneven = _parsed(pa.py_buffer(text)[start:], separator, width, quotes_words)
    may_have_strays = original is None and b'"' in text
    if may_have_strays and (
        any('"' in line for line in uneven.values()) or quotes.may_hide_rows(table.columns, separator)
    ):
        return None
    columns, short = _evened(table, uneven, separator, len(names))
    if short and original == " ":
        raise ProbitError(f"with spaces between the cells, it is not plain which one the row {short[0]!r} lacks.")
    if short and not options.guess:
        raise ProbitError(f"the row {short[0][:80]!r} has fewer cells than the header's {len(names)} names.")
    if short:
        notes.append(f"{len(short)} rows end early, such as {short[0][:50]!r}. Their last cells count as missing.")
    marks_missing = quotes_words and _quotes_all_words(lines, ends[header], separator)
    return Cells(names, columns, notes, separator=separator, marks_missing=marks_missing)


def _lines(text: bytes) -> Iterator[str]:
    return iter(io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=""))


def _head(text: bytes) -> list[str]:
    lines, size = list[str](), 0
    for line in _lines(text):
        lines.append(line)
        if len(lines) == HEAD or ((size := size + len(line)) > HEAD_CHARACTERS and len(lines) >= FEWEST_LINES):
            break
    return lines


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], expected: Collection[str]) -> str:
    """The separator that finds the most expected names, and among those cuts the most lines into equally many cells."""

    @cache
    def merit(separator: str) -> tuple[int, float]:
        rows = list(_rows(lines, separator))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        even: float
        width, even = widths.most_common(1)[0] if widths else (0, 0)
        if separator == " ":  # Spaces stand inside cells too, so they must cut nearly every line alike, and alone.
            first = len(next(filter(None, rows), []))
            is_even = first > 1 and even + (first == width - 1) > 0.9 * sum(map(bool, rows))
            has_rival = any(merit(rival)[1] > 0.6 * even for rival in "\t;|")
            even = even - 0.5 if is_even and not has_rival else -1
        named = max((count_named(row, expected) for row in rows if len(row) >= width - 1), default=0)
        return named, even

    header, *body = [line.strip() for line in lines if line.strip()] or [""]
    has_row_numbers = all(line.startswith(f"{row},") for row, line in enumerate(body, 1))
    is_one_column = not set(header) & set(SEPARATORS) and all(
        re.fullmatch(r"-?[\d.]+(?:,\d+)?|NA", line) for line in body
    )
    return "\t" if is_one_column and not has_row_numbers else max((*SEPARATORS, " "), key=merit)


def _quotes_words(lines: list[str], separator: str) -> bool:
    """Whether there are quotes, but none round numbers."""
    head, mark = "".join(lines), re.escape(separator)
    if '"' not in head or re.search(rf'(?:\n|{mark})"-?\d+[.,]\d+"|""', head):
        return False
    return any(re.search(rf"(?:^|{mark})-?\d", line) for line in lines)


def _quotes_all_words(lines: list[str], first: int, separator: str) -> bool:
    """Whether no word but NA stands bare, as in R's files, where a quoted NA is then a level."""
    bare = re.sub(r'"[^"]*"', "", "".join(lines[first:]))
    return set(re.findall(r"[^\W\d]{2,}", bare)) <= {"NA", "TRUE", "FALSE", "NaN", "Inf"}


def _has_row_names(names: list[str], body: Rows) -> bool:
    """Whether the rows have a first cell that the header lacks, as R's `write.table` writes them.

    A separator at the end of each row, or a bare decimal comma, also adds a cell, and must not be taken for that.
    """
    longer = [row for row in body if len(row) == len(names) + 1]
    if len(longer) < 0.9 * len(body) or not any(row[-1].strip() for row in longer):
        return False
    return len({row[0] for row in longer}) == len(longer) and not ID_NAME.fullmatch(names[0].strip())


def _parsed(text: pa.Buffer, separator: str, width: int, bare_na_is_missing: bool) -> tuple[pa.Table, dict[int, str]]:
    """The rows that have `width` cells, and by their numbers the lines of the others."""
    table = pa.table(dict.fromkeys(map(str, range(width)), pa.array([], pa.string())))
    uneven: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[(row.number or 0) - 1] = row.text
        return "skip"

    def parse(block_size: int, use_threads: bool) -> pa.Table:
        uneven.clear()
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=table.column_names, use_threads=use_threads, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                invalid_row_handler=set_aside,
                ignore_empty_lines=width > 1,  # With one column, an empty line is a row whose cell is empty.
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=table.schema,
                null_values=["NA"],
                strings_can_be_null=bare_na_is_missing,
                quoted_strings_can_be_null=False,
            ),
        )

    if not text.size:
        return table, uneven
    block_size = max(BLOCK_BYTES, COLUMN_BYTES * width)
    try:
        use_threads = text.size > 8 * block_size
        # Only on one thread does Arrow number the uneven rows. A second thread is worth trying on a large file.
        parsed = parse(block_size, use_threads)
        return parse(block_size, False) if uneven and use_threads else parsed, uneven
    except pa.ArrowInvalid:  # A row is longer than a block.
        return parse(min(text.size + 1, 2**31 - 1), False), uneven


def _evened(
    table: pa.Table, uneven: dict[int, str], separator: str, n_names: int
) -> tuple[list[pa.ChunkedArray], list[str]]:
    """The first `n_names` columns of all the rows, and the lines that lack some."""
    rows = {place: next(csv.reader([line], delimiter=separator), []) for place, line in uneven.items()}
    spilt = [uneven[place] for place, row in rows.items() if "".join(row[n_names:]).strip()]
    width = table.num_columns
    for column in table.columns[n_names:]:
        if (row := pc.index(pc.not_equal(pc.utf8_trim_whitespace(column), ""), True).as_py()) >= 0:
            spilt.append(separator.join(cells[row].as_py() or "" for cells in table.columns))
    if spilt:
        raise ProbitError(
            f"the row {spilt[0][:80]!r} has more cells than the header's {n_names} names. Put quotes round a value "
            f"that holds the separator, or give {option('data.separator')}."
        )
    kept = {place: row for place, row in rows.items() if "".join(row).strip()}
    if kept:
        padded = [row[:width] + [""] * (width - len(row)) for row in kept.values()]
        places = np.concatenate([np.setdiff1d(np.arange(len(table) + len(rows)), list(rows)), list(kept)])
        added = pa.table([pa.array(column, pa.string()) for column in zip(*padded, strict=True)], table.column_names)
        table = pa.concat_tables([table, added]).take(np.argsort(places))
    return table.columns[:n_names], [uneven[place] for place, row in kept.items() if 1 < len(row) < n_names]
