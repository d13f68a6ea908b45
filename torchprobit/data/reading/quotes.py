"""Quotes that are only characters, such as ditto marks, and would otherwise swallow cells and rows."""

import csv
import io
import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.reading.cells import HEAD, JUDGED, Sample, verdicts


def may_hide_rows(columns: list[pa.ChunkedArray], separator: str) -> bool:
    """Whether some cell has a line break, and separators enough for a row."""
    for column in columns:
        contents = (chunk.buffers()[2].to_pybytes() for chunk in column.chunks if chunk.buffers()[2])
        if any(b"\n" in each or b"\r" in each for each in contents):  # Far quicker than a search cell by cell.
            broken = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
            if (pc.max(pc.count_substring(broken, separator)).as_py() or 0) >= len(columns) - 1:
                return True
    return False


def as_plain_csv(lines: list[str], separator: str) -> tuple[bytes, list[str]]:
    """The rows with commas and proper quotes, and the lines in which a quote was taken for a character.

    A quoted cell may have several lines, unless those are themselves like the table's rows.
    """
    if separator == " ":
        lines = [line.strip().replace("\t", " ") + "\n" for line in lines]
    reader = csv.reader(lines[:HEAD], delimiter=separator, skipinitialspace=True)
    plain = [row for row in reader if row and not re.search(r"[\r\n]", "".join(row))]
    widths = Counter(len(row) for row in plain if len(row) > 1)
    # Two ditto marks in a line make it narrower, so the widest that is not rare counts.
    width = max((width for width in widths if 10 * widths[width] >= max(widths.values())), default=1)
    samples = Sample.of_columns([row for row in plain if len(row) == width][1:], min(width, JUDGED))

    def is_a_row(line: str) -> bool:
        cells = _cells_of_line(line, separator)
        odd = verdicts(cells, samples)
        return len(cells) == width and ('"' in cells or odd.count(False) > odd.count(True))

    def are_rows(spanned: list[str]) -> bool:
        ends = spanned[0], spanned[-1]
        has_dittos = all(is_a_row(line) and '"' in _cells_of_line(line, separator) for line in ends)
        return has_dittos or 2 * sum(map(is_a_row, spanned)) > len(spanned)

    written = io.StringIO()
    writer = csv.writer(written)
    strays = list[str]()
    at = 0
    while at < len(lines):
        reader = csv.reader(map(lines.__getitem__, range(at, len(lines))), delimiter=separator, skipinitialspace=True)
        row, spanned = next(reader), lines[at : at + reader.line_num]
        if len(spanned) > 1:
            is_stray = len(row) > width or not _is_closed(spanned, separator) or are_rows(spanned)
        else:
            is_stray = (
                '"' in spanned[0] and (len(row) < width or not _is_closed(spanned, separator)) and is_a_row(spanned[0])
            )
        if is_stray:
            row, spanned, strays = (
                _cells_of_line(spanned[0], separator),
                spanned[:1],
                [*strays[:HEAD], spanned[0].strip()],
            )
        writer.writerow(row)
        at += len(spanned)
    return written.getvalue().encode(), strays


def _is_closed(lines: list[str], separator: str) -> bool:
    """Whether each quote that opens a cell has one that ends it, before a separator or the end of the line."""
    mark = re.escape(separator)
    padding = "" if separator == " " else " *"  # It must not take up the separator itself.
    cell = rf'(?: *"[^"]*+(?:""[^"]*+)*+"{padding}|(?! *")[^{mark}\r\n]*+)'
    return re.fullmatch(rf"{cell}(?:{mark}{cell})*+\s*", "".join(lines)) is not None


def _cells_of_line(line: str, separator: str) -> list[str]:
    """Here a quote counts only if the same cell closes it, and a cell that is one quote is a ditto mark."""
    mark = re.escape(separator)
    cells = re.findall(rf' *("|"[^"]*+(?:""[^"]*+)*+"|[^{mark}]*) *?{mark}', line.rstrip("\r\n") + separator)
    return [cell[1:-1].replace('""', '"') if re.fullmatch(r'".*"', cell) else cell.strip() for cell in cells]
