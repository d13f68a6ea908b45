"""Tables from files, as people save them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchprobit.data.guesses import notes_and_warnings
from torchprobit.data.names import count_named
from torchprobit.data.reading.cells import Cells
from torchprobit.data.reading.columns import Columns
from torchprobit.data.reading.formats import Formats, Tables
from torchprobit.data.reading.parquet_files import ParquetFiles, parquet_paths
from torchprobit.data.reading.request import Missing, Options, Request
from torchprobit.data.roles import Role
from torchprobit.errors import ProbitError, unknown
from torchprobit.options import option


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Missing = None,
    text: str | Sequence[str] | None = None,
    guess: bool = True,
) -> pd.DataFrame:
    """Read delimited text, a workbook, or a Parquet, Feather, Stata, SPSS or SAS file, compressed or not.

    A folder of Parquet files, or a pattern such as `part-*.parquet`, is one table. What was guessed about a column is
    reported by the fit or the prediction that uses it.

    Args:
        encoding, separator, decimal: detected; give one where a file can be read in two ways.
        sheet: of a workbook, or the file in an archive. By default, the first.
        missing: a code or value label that means missing, such as -99; a list of them; or either for each column.
        text: the columns to keep as they are written, such as codes with leading zeros.
        guess: if false, nothing is detected, skipped or respelt, and only empty cells and `missing` are missing.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    columns = TableFile(path, **options, missing=missing, text=text, guess=guess).open(Request())
    frame = columns.frame(dict.fromkeys(columns.names, Role.NONE))
    for warning in notes_and_warnings(columns.notes[""] if isinstance(columns, Columns) else ())[1]:
        warnings.warn(warning, stacklevel=2)
    return frame


@dataclass(frozen=True)
class TableFile(Options):
    """A file with the options of `read_table`, to be read once it is known what its columns are for."""

    path: str | Path

    def open(self, request: Request) -> Columns | ParquetFiles:
        if not (path := self.location).is_file():
            if files := self.in_parts(request):
                return files
            raise ProbitError(
                f"The folder {path} has no Parquet files." if path.is_dir() else f"There is no file {path}."
            )
        try:
            cells = self._chosen(Formats(self, request).tables(path.name, path.read_bytes()), request)
        except ImportError as error:
            raise ProbitError(f'Reading {path.name} needs an extra: pip install ".[files]" in the clone.') from error
        except MemoryError as error:
            raise ProbitError(f"Cannot read {path}: it expands beyond the memory that is free.") from error
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # Each library has its own errors for damage, and Rust's is no Exception.
            raise ProbitError(f"Cannot read {path}: {str(error).strip() or type(error).__name__}") from error
        return Columns(cells.respelt(request.names) if self.guess else cells, self, request)

    @property
    def location(self) -> Path:
        return Path(str(self.path)).expanduser()

    def in_parts(self, request: Request) -> ParquetFiles | None:
        """The table's row groups, if it is Parquet."""
        if self.sheet is not None or not parquet_paths(self.location):
            return None
        return ParquetFiles(self.location, self, request)

    def _chosen(self, tables: Tables, request: Request) -> Cells:
        if self.sheet is not None:
            if list(tables) == [""]:
                raise ProbitError(f"it has no sheets, so leave out {option('data.sheet')}.")
            if str(self.sheet) not in tables:
                raise unknown("sheet", self.sheet, tables)
            return tables[str(self.sheet)]()
        if not tables:
            raise ProbitError("it is empty.")
        if len(tables) == 1:
            return next(iter(tables.values()))()
        names, cause = list(tables), "it has several sheets"
        if request.names and self.guess:
            counts = {name: _count_named(tables, name, request) for name in tables}
            names = [name for name in tables if counts[name] == max(counts.values())]
            cause = f"{'several' if any(counts.values()) else 'none'} of its sheets have the formula's columns"
        if len(names) > 1 and (request.names or not self.guess):
            raise ProbitError(
                f"{cause}. Name one, as in {option('data.sheet', names[0])}. Choose from: {', '.join(names)}."
            )
        return tables[names[0]]().noting(f"Read the sheet {names[0]}, of {', '.join(tables)}.")


def _count_named(tables: Tables, name: str, request: Request) -> int:
    try:
        return count_named(tables[name]().names, request.names)
    except ProbitError:  # A sheet of remarks need not be a table.
        return 0
