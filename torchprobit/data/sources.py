"""The kinds of table that a user may pass, behind one interface."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, Unpack

import pandas as pd
import pyarrow as pa

from torchprobit.data.names import Named, require_name
from torchprobit.data.reading import TableFile
from torchprobit.data.reading.cells import HEAD
from torchprobit.data.reading.columns import READING
from torchprobit.data.reading.missing import with_declared_gaps
from torchprobit.data.reading.request import Options, Reading, Request
from torchprobit.data.reading.typed_formats import from_arrow
from torchprobit.data.roles import Role
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError, unknown
from torchprobit.options import option
from torchprobit.terminal import printable


class Source(Named, Protocol):
    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        """These columns, with how they were read in `attrs`."""


@dataclass(frozen=True)
class TableInMemory(Options):
    """A pandas, polars or Arrow table, with those options of `read_table` that are not about a file."""

    table: Any

    def open(self, request: Request) -> "InMemory":
        self.require_no_file()
        return InMemory(self.table, self, request)


Table = TableFile | TableInMemory


def table_of(data: Any, **reading: Unpack[Reading]) -> Table:
    """A path or a table, with the options for reading it. One that came from `read_table` keeps its `guess`."""
    if strays := sorted(set(reading) - set(Reading.__annotations__)):
        raise TypeError(str(unknown("option", strays[0], Reading.__annotations__)))
    if isinstance(data, Table):
        return replace(data, **reading)
    if isinstance(data, str | os.PathLike):
        return TableFile(os.fspath(data), **reading)
    earlier = data.attrs.get(READING, {}).get("options", {}) if isinstance(data, pd.DataFrame) else {}
    table = TableInMemory(data, **reading)
    return table if earlier.get("guess", True) else replace(table, guess=False)


class InMemory:
    """A table in memory. A column whose name is a number goes by that number's text."""

    def __init__(self, table: Any, options: Options, request: Request) -> None:
        if type(table).__name__ == "LazyFrame":
            table = table.collect()
        if not isinstance(table, pd.DataFrame | pd.Series) and hasattr(table, "__arrow_c_stream__"):
            table = from_arrow(pa.table(table))
        if not isinstance(table, pd.DataFrame):
            kinds = "a pandas DataFrame, a polars or Arrow table, or the path of a file"
            raise ProbitError(f"The data must be {kinds}, not {type(table).__name__}.")
        self.table, self.options, self.request = table, options, request
        self.names = [printable(label(name)) for name in table.columns]
        for name in options.mentioned:
            require_name(name, self.names)

    def row_labels(self) -> list[str]:
        return [*map(label, [*self.table.index[:HEAD], *self.table.iloc[:HEAD, :1].to_numpy().ravel()])]

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        earlier = self.table.attrs.get(READING, {})
        counts = Counter(self.names)
        places = {name: place for place, name in enumerate(self.names)}
        notes = dict(earlier.get("notes", {}))
        for name in roles:
            if counts[require_name(name, places)] > 1:
                raise ProbitError(f"The table has more than one column named {name!r}.")
        frame = self.table.iloc[:, [places[name] for name in roles]].set_axis(list(roles), axis=1)
        frame.attrs, changed = {}, dict[str, pd.Series]()
        for name, role in roles.items():
            column = given = frame[name]
            if name in earlier.get("merged", {}) and Role.LABEL in role and column.dtype.kind in "if":
                raise ProbitError(
                    f"The column {name!r} was read as numbers, which made one value of {earlier['merged'][name]}. Read "
                    f"the file with {option('data.text', name)}, or pass its path in place of the table."
                )
            if isinstance(column.dtype, pd.SparseDtype):
                column = column.astype(column.dtype.subtype)
            column, more = with_declared_gaps(column, name, role, self.options, self.request)
            notes[name] = [*notes.get(name, []), *more]
            changed |= {} if column is given else {name: column}
        frame = with_columns(frame, changed)
        frame.attrs[READING] = earlier | {"notes": notes, "options": earlier.get("options", {}) | self.options.record()}
        return frame


@dataclass(frozen=True)
class Read:
    """The columns in use, and how they were read.

    Attributes:
        options: as `Options.record` has them, with any decimal comma that was found.
        percent: the columns whose numbers had a percent sign.
        labels: by column, a statistics package's label for each code.
    """

    table: pd.DataFrame
    notes_on_rows: list[str]
    notes_on_columns: list[str]
    options: dict[str, Any]
    percent: list[str]
    labels: dict[str, dict[str, str]]
    is_workbook: bool

    @property
    def notes(self) -> list[str]:
        return [*self.notes_on_rows, *self.notes_on_columns]

    def record(self) -> dict[str, Any]:
        """What it takes to read another table in the same way."""
        return self.options | {
            key: value for key, value in (("percent", self.percent), ("labels", self.labels)) if value
        }


def read_columns(source: Source, roles: Mapping[str, Role]) -> Read:
    frame = source.frame(roles)
    reading, frame.attrs = frame.attrs.get(READING, {}), {}
    if not len(frame):
        raise ProbitError("The table has no rows.")
    notes = reading.get("notes", {})
    percent = [name for name in reading.get("percent", ()) if name in roles]
    labels = {name: of_column for name, of_column in reading.get("labels", {}).items() if name in roles}
    on_columns = [note for name in roles for note in notes.get(name, [])]
    return Read(
        frame, notes.get("", []), on_columns, reading.get("options", {}), percent, labels, "workbook" in reading
    )


def with_columns(table: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """As `assign`, but by position, and quick for thousands of columns."""
    if not columns:
        return table
    every = {str(name): column for name, column in table.items()} | dict(columns)
    by_position = {name: column.reset_index(drop=True) for name, column in every.items()}
    return pd.DataFrame(by_position, copy=False).set_axis(table.index)
