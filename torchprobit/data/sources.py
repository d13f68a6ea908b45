"""The kinds of table that a user may pass, behind one face."""

import os
from collections.abc import Collection, Mapping
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

from torchprobit.data.formulas.equations import require_name
from torchprobit.data.reading import TableFile
from torchprobit.data.reading.columns import READING
from torchprobit.data.reading.typed_formats import from_arrow
from torchprobit.data.roles import Role
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError


class Source(Protocol):
    names: list[str]

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        """These columns, with any notes from reading them in `attrs`."""


class InMemory:
    """A pandas, polars or Arrow table. A column named by a number goes by that number's text."""

    def __init__(self, table: Any) -> None:
        if type(table).__name__ == "LazyFrame":
            table = table.collect()
        if not isinstance(table, pd.DataFrame | pd.Series) and hasattr(table, "__arrow_c_stream__"):
            table = from_arrow(pa.table(table))
        if not isinstance(table, pd.DataFrame):
            kinds = "a pandas DataFrame, a polars or Arrow table, or the path of a file"
            raise ProbitError(f"The data must be {kinds}, not {type(table).__name__}.")
        self.table, self.names = table, [*map(label, table.columns)]

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        merged = self.table.attrs.get(READING, {}).get("merged", {})
        for name, role in roles.items():
            if self.names.count(require_name(name, self.names)) > 1:
                raise ProbitError(f"The table has more than one column named {name!r}.")
            if name in merged and Role.LABEL in role and self.table.dtypes.iloc[self.names.index(name)].kind in "if":
                raise ProbitError(
                    f"The column {name!r} was read as numbers, which made one value of {merged[name]}. Read the file "
                    f"with text=[{name!r}], or pass its path in place of the table."
                )
        return self.table.iloc[:, [*map(self.names.index, roles)]].set_axis(list(roles), axis=1)


def source_of(data: Any, hints: Collection[str], keep_empty_rows: bool = False) -> Source:
    """The names in `hints` help to find the table in a file."""
    data = TableFile(os.fspath(data)) if isinstance(data, str | os.PathLike) else data
    return data.open(hints, keep_empty_rows) if isinstance(data, TableFile) else InMemory(data)


def read_columns(source: Source, roles: Mapping[str, Role]) -> tuple[pd.DataFrame, list[str], dict[str, Any]]:
    """The columns in use, what was guessed in reading them, and the options that another such file needs."""
    frame = source.frame(roles)
    reading, frame.attrs = frame.attrs.get(READING, {}), {}
    if not len(frame):
        raise ProbitError("The table has no rows.")
    return (
        frame,
        [note for name in ["", *roles] for note in reading.get("notes", {}).get(name, [])],
        reading.get("options", {}),
    )
