"""Tables from files, as people save them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import pandas as pd

from torchprobit.data.reading.cells import Cells, count_hints
from torchprobit.data.reading.columns import Columns, Missing
from torchprobit.data.reading.formats import Formats, Tables
from torchprobit.data.reading.parquet_files import ParquetFiles, parquet_paths
from torchprobit.data.roles import Role
from torchprobit.errors import ProbitError, unknown


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Missing = None,
    text: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, or a Parquet, Feather, Stata, SPSS or SAS file, compressed or not.

    A folder of Parquet files, or a pattern such as `part-*.parquet`, is one table.

    Args:
        encoding, separator, decimal: detected; give one where a file can be read in two ways.
        sheet: of a workbook, or the file in an archive. By default, the first.
        missing: a code that means missing, such as -99; a list of them; or either for each column.
        text: the columns to keep as they are written, such as codes with leading zeros.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    columns = TableFile(path, **options, missing=missing, text=text).open()
    return columns.frame(dict.fromkeys(columns.names, Role.NONE))


@dataclass(frozen=True)
class TableFile:
    """A file with the options of `read_table`, to be read once it is known what its columns are for."""

    path: str | Path
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Missing = None
    text: str | Sequence[str] | None = None

    def open(self, hints: Collection[str] = (), keep_empty_rows: bool = False) -> Columns | ParquetFiles:
        """The names in `hints` are expected among the columns, and so help to find the table."""
        if not (path := self.location).is_file():
            if files := self.in_parts(hints):
                return files
            raise ProbitError(
                f"The folder {path} has no Parquet files." if path.is_dir() else f"There is no file {path}."
            )
        if self.decimal not in (None, ".", ","):
            raise ProbitError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        formats = Formats(self.encoding, self.separator, hints, keep_empty_rows)
        try:
            cells = self._chosen(formats.tables(path.name, path.read_bytes()), hints).respelt(hints)
        except ImportError as error:
            raise ProbitError(f'Reading {path.name} needs an extra: pip install ".[files]" in the clone.') from error
        except (KeyboardInterrupt, SystemExit):
            raise
        except (
            BaseException
        ) as error:  # Each library has its own errors for a damaged file, and Rust's is no Exception.
            raise ProbitError(f"Cannot read {path}: {str(error).strip() or type(error).__name__}") from error
        return self._columns(cells)

    @property
    def location(self) -> Path:
        return Path(str(self.path)).expanduser()

    def in_parts(self, hints: Collection[str]) -> ParquetFiles | None:
        """Its row groups, if it is Parquet."""
        if self.sheet is not None or not parquet_paths(self.location):
            return None
        mentioned = [*self._text(), *(self.missing if isinstance(self.missing, Mapping) else ())]
        return ParquetFiles(self.location, hints, self._columns, mentioned)

    def _text(self) -> list[str]:
        return [self.text] if isinstance(self.text, str) else [*map(str, self.text or ())]

    def _columns(self, cells: Cells) -> Columns:
        return Columns(cells, self.decimal, self.missing, self._text())

    def _chosen(self, tables: Tables, hints: Collection[str]) -> Cells:
        if self.sheet is not None:
            if list(tables) == [""]:
                raise ProbitError("it has no sheets, so leave out the option sheet.")
            if str(self.sheet) not in tables:
                raise unknown("sheet", self.sheet, tables)
            return tables[str(self.sheet)]()
        if not tables:
            raise ProbitError("it is empty.")
        if len(tables) == 1:
            return next(iter(tables.values()))()
        names = list(tables)
        if hints:
            counts = {name: _count_hints(tables, name, hints) for name in tables}
            if len(names := [name for name in tables if counts[name] == max(counts.values())]) > 1:
                raise ProbitError(
                    f"{'several' if any(counts.values()) else 'none'} of its sheets have the formula's columns. Name "
                    f"one with the option sheet, as in data.sheet={names[0]}. Choose from: {', '.join(names)}."
                )
        return tables[names[0]]().noting(f"Read the sheet {names[0]}, of {', '.join(tables)}.")


def _count_hints(tables: Tables, name: str, hints: Collection[str]) -> int:
    try:
        return count_hints(tables[name]().names, hints)
    except ProbitError:  # A sheet of remarks need not be a table.
        return 0
