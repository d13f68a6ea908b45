"""One table in several Parquet files or row groups, of which only the columns and rows in use are read."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from glob import glob
from itertools import groupby
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchprobit.data.names import require_name
from torchprobit.data.reading.cells import Cells
from torchprobit.data.reading.columns import Columns
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.reading.sizes import FIRST_ROWS, require_room_for_rows
from torchprobit.data.reading.typed_formats import one_dictionary
from torchprobit.data.roles import Role
from torchprobit.errors import ProbitError

#: This much of each file's end is hashed. It holds the footer, with the sizes and ranges of the columns.
FOOTER_BYTES = 2**16


def parquet_paths(path: Path) -> list[Path]:
    """The Parquet files of a folder or of a pattern such as `part-*.parquet`, or the one file."""
    if path.is_dir():
        found = [each for each in path.rglob("*") if not any(part[0] in "._" for part in each.relative_to(path).parts)]
    else:
        found = [path] if path.exists() else [*map(Path, glob(str(path), recursive=True))]
    files = sorted(each for each in found if each.is_file())
    others = [each for each in files if not _is_parquet(each)]
    if len(others) < len(files) and (damaged := [each for each in others if each.suffix in (".parquet", ".pq")]):
        raise ProbitError(f"Cannot read {damaged[0]}: it is not a Parquet file.")
    return sorted(set(files) - set(others))


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def digest(paths: list[Path]) -> str:
    """A hash that changes if a file is added, removed or rewritten."""
    summary = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            size = path.stat().st_size
            file.seek(max(0, size - FOOTER_BYTES))
            summary.update(b"%d" % size + file.read())
    return summary.hexdigest()[:32]


class ParquetFiles:
    """Parquet files as one table, with the rows numbered through all. A folder such as `year=2024` adds a column."""

    def __init__(self, path: Path, options: Options, request: Request) -> None:
        self.path = path
        self.paths = parquet_paths(path)
        self.options = options
        self.request = request
        with self._reading():
            self.footers = {each: pq.read_metadata(each) for each in self.paths}
            self.schemas = {each: footer.schema.to_arrow_schema() for each, footer in self.footers.items()}
        self.keys = {each: _keys_of(each.relative_to(path) if path.is_dir() else each) for each in self.paths}
        self.groups = [(each, group) for each in self.paths for group in range(self.footers[each].num_row_groups)]
        self.sizes = np.array([self.footers[each].row_group(group).num_rows for each, group in self.groups], dtype=int)
        self.local = np.arange(len(self.groups))
        of_pandas = [schema.pandas_metadata or {} for schema in self.schemas.values()]
        index = [name for each in of_pandas for name in each.get("index_columns", [])]
        found = [name for each in self.paths for name in [*self.schemas[each].names, *self.keys[each]]]
        stored = [name for name in dict.fromkeys(found) if name not in index]
        self.header = Cells(stored, [], marks_missing=True).respelt(request.names if options.guess else ())
        self.names, self.stored = self.header.names, dict(zip(self.header.names, stored, strict=True))

    def keep_share(self, rank: int, size: int) -> None:
        """Each row group, the largest first, goes to the process with the fewest rows."""
        owners, loads = np.zeros_like(self.sizes), np.zeros(size)
        for group in np.argsort(-self.sizes, kind="stable"):
            owners[group] = loads.argmin()
            loads[owners[group]] += self.sizes[group]
        self.local, self.request = np.flatnonzero(owners == rank), replace(self.request, is_share=True)

    def row_labels(self) -> list[str]:
        return []

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        for name in self.options.mentioned:
            require_name(name, self.stored)
        names = [self.stored[require_name(name, self.stored)] for name in roles]
        kinds = [
            self._type_of(name, shown in self.options.as_written) for name, shown in zip(names, roles, strict=True)
        ]
        with self._reading():
            parts = self._parts(names)
            columns = [self._column(name, kind, parts).to_pandas() for name, kind in zip(names, kinds, strict=True)]
        columns = [self._as_factor(name, column) for name, column in zip(names, columns, strict=True)]
        firsts = np.cumsum(self.sizes) - self.sizes
        rows = np.concatenate([self.local[:0], *(firsts[group] + np.arange(self.sizes[group]) for group in self.local)])
        unused = [name for name in self.options.mentioned if name not in roles]
        cells = replace(self.header, names=[*roles, *unused], columns=columns, index=pd.Index(rows))
        return Columns(cells, self.options, self.request).frame(roles)

    def _as_factor(self, name: str, column: pd.Series) -> pd.Series:
        """Keys of partitions that would be one number, as 01 and 1 would, name different things."""
        keys = sorted({key for of_file in self.keys.values() if (key := of_file.get(name))})
        numbers = pd.to_numeric(pd.Series(keys, dtype=object), errors="coerce")
        are_names = column.dtype.kind == "O" and numbers.notna().all() and not numbers.is_unique
        return column.astype(pd.CategoricalDtype(keys)) if are_names else column

    def _parts(self, names: list[str]) -> list[tuple[Path, pa.Table]]:
        """This process's row groups, with those of the columns that their files hold."""
        parts: list[tuple[Path, pa.Table]] = []
        for path, groups in groupby((self.groups[place] for place in self.local), key=lambda group: group[0]):
            with pq.ParquetFile(path, metadata=self.footers[path]) as file:
                held = [name for name in names if name in self.schemas[path].names]
                first_rows = next(file.iter_batches(FIRST_ROWS, columns=held), None) if not parts else None
                require_room_for_rows(first_rows, self.sizes[self.local].sum())
                parts += [(path, file.read_row_group(group, held)) for _, group in groups]
        return parts

    def _type_of(self, name: str, as_written: bool) -> pa.DataType:
        """A type that can hold this column of every file."""
        if lacking := [each for each in self.paths if name not in [*self.schemas[each].names, *self.keys[each]]]:
            raise ProbitError(f"{lacking[0]} lacks the column {name!r}, which others have.")
        kinds = {schema.field(name).type: each for each, schema in self.schemas.items() if name in schema.names}
        keys = {self.keys[each][name] for each, schema in self.schemas.items() if name not in schema.names} - {None}
        if keys:
            numbers = {int(key) for key in keys if key and re.fullmatch(r"-?\d{1,18}", key)}
            kinds[pa.int64() if len(numbers) == len(keys) and not as_written else pa.string()] = self.path
        kinds = {kind: each for kind, each in kinds.items() if not pa.types.is_null(kind)} or {pa.float64(): self.path}
        if all(pa.types.is_dictionary(kind) for kind in kinds) and len({_plain(kind) for kind in kinds}) == 1:
            return pa.dictionary(pa.int32(), _plain(next(iter(kinds))), all(kind.ordered for kind in kinds))
        plain = {_plain(kind) for kind in kinds}
        plain = {pa.int8() if pa.types.is_boolean(kind) and len(plain) > 1 else kind for kind in plain}
        try:
            return pa.unify_schemas([pa.schema([(name, kind)]) for kind in plain], promote_options="permissive")[0].type
        except pa.ArrowException:
            found = " and ".join(f"{kind} in {each}" for kind, each in kinds.items())
            raise ProbitError(f"The column {name!r} is {found}. Store it in one type.") from None

    def _column(self, name: str, kind: pa.DataType, parts: list[tuple[Path, pa.Table]]) -> pa.ChunkedArray:
        chunks = []
        for path, table in parts:
            if name in table.column_names:
                chunks += table[name].chunks
            else:
                chunks.append(pa.repeat(pa.scalar(self.keys[path][name], pa.string()), len(table)))
        if not pa.types.is_dictionary(kind):
            return pa.chunked_array([chunk.cast(kind, safe=False) for chunk in chunks], kind)
        chunks = [chunk if pa.types.is_dictionary(chunk.type) else pa.nulls(len(chunk), kind) for chunk in chunks]
        return one_dictionary(chunks, kind, all(schema.pandas_metadata for schema in self.schemas.values()))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ProbitError) as error:
            raise ProbitError(f"Cannot read {self.path}: {str(error).splitlines()[0]}") from error


def _keys_of(path: Path) -> dict[str, str | None]:
    """The columns that a file's folders give it, as Hive, Spark, pandas and polars write them."""
    pairs = [[*map(unquote, folder.split("=", 1))] for folder in path.parent.parts if "=" in folder]
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def _plain(kind: pa.DataType) -> pa.DataType:
    """Without a dictionary, and with one type for text."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if pa.types.is_string(kind) or pa.types.is_string_view(kind) else kind
