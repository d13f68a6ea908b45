"""Tables from files, as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Container
from itertools import islice
from pathlib import Path

import pandas as pd

from torchprobit.errors import ProbitError

MISSING = ["", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".", "?", "-"]
SEPARATORS = ("\t", ";", ",", "|")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".xlsx": lambda path: pd.read_excel(path, engine="openpyxl"),
    ".parquet": pd.read_parquet,
    ".dta": pd.read_stata,
}
COMMA_NUMBER = r"[+-]?\d*,?\d+(?:[eE][+-]?\d+)?"
THOUSANDS = r"[+-]?(?:[1-9]\d{0,2},\d{3}|\d{1,3})"


def read_table(
    path: str | Path, *, encoding: str | None = None, separator: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read delimited text, or by its suffix an Excel, Parquet or Stata file. The options settle ambiguous text."""
    table = read_every_row(path, encoding, separator, decimal)
    return table if Path(str(path)).suffix.lower() in READERS else table.dropna(how="all").reset_index(drop=True)


def read_every_row(
    path: str | Path, encoding: str | None, separator: str | None, decimal: str | None, as_text: Container[str] = ()
) -> pd.DataFrame:
    """Also the rows with every cell missing. The columns `as_text` keep codes such as 01 as they are."""
    path = Path(str(path)).expanduser()
    if not path.is_file():
        raise ProbitError(f"There is no file {path}.")
    if decimal not in (None, ".", ","):
        raise ProbitError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        if reader := READERS.get(path.suffix.lower()):
            return reader(path)
        return _parse(_decode(path.read_bytes(), encoding), separator, decimal, as_text)
    except ImportError as error:
        raise ProbitError(
            f'Reading {path.suffix} files needs an extra: pip install ".[files]" in the clone.'
        ) from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ProbitError(f"Cannot read {path}: {str(error).strip()}") from error


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 8:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ProbitError(
            f"line {line} is not {encoding or 'UTF-8'} text. Name its code page with the option encoding, "
            "such as data.encoding=cp1252."
        ) from error


def _parse(text: str, separator: str | None, decimal: str | None, as_text: Container[str]) -> pd.DataFrame:
    stream = io.StringIO(text, newline=None)
    head = list(islice(stream, 100))
    if not any(line.strip() for line in head):
        raise ProbitError("the file is empty.")
    separator = separator or max(SEPARATORS, key=lambda candidate: _evenness(head, candidate))
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in head]
    header = _header_line(rows)
    names = [name.strip() for name in rows[header]]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ProbitError(f"the header has {repeated[0]!r} more than once.")
    body = "".join(head[header:]) + stream.read()
    frame = pd.read_csv(
        io.StringIO(body),
        sep=separator,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=MISSING,
        decimal=decimal or ".",
        dtype={name: str for name in rows[header] if name.strip() in as_text},
        low_memory=False,
    )
    if not isinstance(frame.index, pd.RangeIndex):
        raise ProbitError("the rows have more cells than the header has names.")
    frame = frame.rename(columns=str.strip)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = _words(frame[name]) if name in as_text else _tidy(frame[name], decimal)
    return frame


def _header_line(rows: list[list[str]]) -> int:
    """A title above the header fills fewer cells than it; an index column leaves just one of the header's empty."""
    filled = [[bool(cell.strip()) for cell in row] for row in rows]
    most = max(map(sum, filled))
    enough = most - 1 if most > 2 else most
    return next(i for i, cells in enumerate(filled) if sum(cells) >= enough or (most == 2 and cells == [False, True]))


def _evenness(lines: list[str], separator: str) -> int:
    """How many of the lines this separator cuts into the most usual number of cells, two or more."""
    widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
    return max(widths.values(), default=0)


def _words(column: pd.Series) -> pd.Series:
    text = column.astype("string").str.strip()
    return text.mask(text.isin(MISSING))


def _tidy(column: pd.Series, decimal: str | None) -> pd.Series:
    """Text without its outer spaces, and as numbers if that is all it holds."""
    words = _words(column)
    text = words.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-")
    present = text.dropna()
    if decimal != "." and present.str.fullmatch(COMMA_NUMBER).all():
        if decimal is None and (with_comma := present[present.str.contains(",")]).size and _ambiguous(present):
            raise ProbitError(
                f"in column {column.name!r}, {with_comma.iloc[0]} could have a decimal or a thousands comma. "
                "Give the option decimal=',' if it is decimal, or save the file without thousands separators."
            )
        text = text.str.replace(",", ".")
    numbers = pd.to_numeric(text, errors="coerce")
    return numbers.astype(float) if numbers.count() == len(present) else words.astype(object).where(words.notna(), None)


def _ambiguous(numbers: pd.Series) -> bool:
    return all(re.fullmatch(THOUSANDS, number) for number in numbers.unique())
