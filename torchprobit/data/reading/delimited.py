"""Cells from delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchprobit.data.reading.cells import HEAD, Cells, Rows, count_hints, header_row
from torchprobit.data.reading.encodings import as_utf8
from torchprobit.errors import ProbitError

SEPARATORS = ("\t", ";", ",", "|")
NAMED_SEPARATORS = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}
ID_NAME = re.compile(r"(?:.*[\W_])?(?:id|row|no|nr|case|obs|subject)", re.IGNORECASE)
#: Arrow parses so much at a time, which stays in the cache. No row may be longer.
BLOCK_BYTES = 2**20


def read_delimited(raw: bytes, encoding: str | None, separator: str | None, hints: Collection[str]) -> Cells:
    text, notes = as_utf8(raw, encoding, hints)
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', text):  # Excel's own hint.
        text, separator = text[declared.end() :], separator or declared[1].decode()
    lines = list(islice(_lines(text), HEAD))
    found = separator = NAMED_SEPARATORS.get(separator, separator) if separator else _separator(lines, hints)
    if len(separator.encode()) != 1:
        raise ProbitError(f"the separator must be one character, not {separator!r}.")
    head = "".join(lines)
    quotes_words = '"' in head and not re.search(rf'(?:\n|{re.escape(separator)})"-?\d+[.,]\d+"|""', head)
    quotes_words = quotes_words and any(re.search(rf"(?:^|{re.escape(separator)})-?\d", line) for line in lines)
    if separator == " " or re.search(rf'(?:^|{re.escape(separator)}) +"', head, re.MULTILINE):
        text, separator, quotes_words = _rewritten(_lines(text), separator), ",", False
        lines = list(islice(_lines(text), HEAD))
    reader = csv.reader(lines, delimiter=separator)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True) if lines else ((), ())
    header = header_row(rows, hints)
    names, body = list(rows[header]), [row for row in rows[header + 1 :] if any(row)]
    if _has_row_names(names, body):
        names, notes = (
            ["", *names],
            [*notes, "The header is one name short, so the first column is taken for row names."],
        )
    width = max(len(names), Counter(map(len, body)).most_common(1)[0][0] if body else 0)
    start = sum(len(line.encode()) for line in lines[: ends[header]])
    columns, short = _columns(pa.py_buffer(text)[start:], separator, len(names), width, quotes_words)
    if short and found == " ":
        raise ProbitError(f"with spaces between the cells, it is not plain which one the row {short[0]!r} lacks.")
    if short:
        notes.append(f"{len(short)} rows end early, such as {short[0][:50]!r}. Their last cells count as missing.")
    if b'"' in text:
        _require_closed_quotes(columns, separator)
    return Cells(
        names,
        columns,
        notes,
        separator=found,
        marks_missing=quotes_words and _quotes_all_words(lines, ends[header], separator),
    )


def _lines(text: bytes) -> Iterator[str]:
    return iter(io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=""))


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str], hints: Collection[str]) -> str:
    """The one that finds the most of the names sought, and then cuts the most lines into one number of cells."""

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
        named = max((count_hints(row, hints) for row in rows if len(row) >= width - 1), default=0)
        return named, even

    return max((*SEPARATORS, " "), key=merit)


def _rewritten(lines: Iterable[str], separator: str) -> bytes:
    """As plain CSV, since Arrow takes neither runs of spaces nor a space before a quote."""
    written = io.StringIO()
    csv.writer(written).writerows(_rows(lines, separator))
    return written.getvalue().encode()


def _quotes_all_words(lines: list[str], first: int, separator: str) -> bool:
    """Whether no word but NA stands bare, as in R's files, where a quoted NA is then a level."""
    bare = re.sub(r'"[^"]*"', "", "".join(lines[first:]))
    return set(re.findall(r"[^\W\d]{2,}", bare)) <= {"NA", "TRUE", "FALSE", "NaN", "Inf"}


def _has_row_names(names: list[str], body: Rows) -> bool:
    """As R's `write.table` has. A separator at the end of each row, or a bare decimal comma, also adds a cell."""
    longer = [row for row in body if len(row) == len(names) + 1]
    if len(longer) < 0.9 * len(body) or not any(row[-1].strip() for row in longer):
        return False
    return len({row[0] for row in longer}) == len(longer) and not ID_NAME.fullmatch(names[0].strip())


def _columns(
    text: pa.Buffer, separator: str, n_names: int, width: int, bare_na_is_missing: bool
) -> tuple[list[pa.ChunkedArray], list[str]]:
    """The first `n_names` columns of rows that mostly have `width` cells, and the rows that lack some."""
    names = [str(place) for place in range(width)]
    uneven: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[(row.number or 0) - 1] = row.text
        return "skip"

    table = pa.table(dict.fromkeys(names, pa.array([], pa.string())))
    # Only on one thread does Arrow number the uneven rows. A second thread is worth trying on a large file.
    for use_threads in [True] * (text.size > 8 * BLOCK_BYTES) + [False] * (text.size > 0):
        uneven.clear()
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=use_threads, block_size=BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, invalid_row_handler=set_aside),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=table.schema,
                null_values=["NA"],
                strings_can_be_null=bare_na_is_missing,
                quoted_strings_can_be_null=False,
            ),
        )
        if not uneven:
            break
    rows = {place: _cells_of(line, separator) for place, line in uneven.items()}
    spilt = [uneven[place] for place, row in rows.items() if "".join(row[n_names:]).strip()]
    for column in table.columns[n_names:]:
        if (row := pc.index(pc.not_equal(pc.utf8_trim_whitespace(column), ""), True).as_py()) >= 0:
            spilt.append(separator.join(own[row].as_py() or "" for own in table.columns))
    if spilt:
        raise ProbitError(
            f"the row {spilt[0][:80]!r} has more cells than the header's {n_names} names. Put quotes round a value "
            "that holds the separator, or give the option separator."
        )
    kept = {place: row for place, row in rows.items() if "".join(row).strip()}
    if kept:
        padded = [row[:width] + [""] * (width - len(row)) for row in kept.values()]
        places = np.concatenate([np.setdiff1d(np.arange(len(table) + len(rows)), list(rows)), list(kept)])
        added = pa.table([pa.array(column, pa.string()) for column in zip(*padded, strict=True)], names)
        table = pa.concat_tables([table, added]).take(np.argsort(places))
    return table.columns[:n_names], [uneven[place] for place, row in kept.items() if 1 < len(row) < n_names]


def _cells_of(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader(io.StringIO(line, newline=""), delimiter=separator), [])
    except csv.Error:  # One cell has swallowed the rest of the file.
        raise _unclosed(line) from None


def _require_closed_quotes(columns: list[pa.ChunkedArray], separator: str) -> None:
    """A quote that is not closed hides the rows after it inside one cell."""
    whole_row = rf"[\r\n](?:[^\r\n{re.escape(separator)}]*{re.escape(separator)}){{{min(len(columns) - 1, 200)}}}"
    for column in columns:
        if pc.any(pc.or_(pc.match_substring(column, "\n"), pc.match_substring(column, "\r"))).as_py():
            for cell in column.filter(pc.match_substring_regex(column, whole_row))[:HEAD].to_pylist():
                # Prose has a space after each comma.
                if re.search(rf"{re.escape(separator)}\S", cell) or len(columns) == 1:
                    raise _unclosed(cell)


def _unclosed(text: str) -> ProbitError:
    return ProbitError(f"a quote is not closed at {text[:40]!r}, so the rows after it are inside one cell.")
