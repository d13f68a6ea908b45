"""One table in several Parquet files or row groups, of which only the columns and rows in use are read."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from glob import glob
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.data.reading.cells import Cells
from torchprobit.data.reading.columns import Columns
from torchprobit.data.reading.typed_formats import from_arrow
from torchprobit.data.roles import Role
from torchprobit.errors import ProbitError, unknown

#: The end of a file has its footer, with the sizes and ranges of its columns.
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
    return [each for each in files if each not in others]


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def digest(paths: list[Path]) -> str:
    """Differs if a file has been added, removed or rewritten."""
    summary = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            file.seek(max(0, (size := path.stat().st_size) - FOOTER_BYTES))
            summary.update(b"%d" % size + file.read())
    return summary.hexdigest()[:32]


class ParquetFiles:
    """A folder named like `year=2024` gives its files a column. Rows are numbered through all the files.

    Args:
        typing: gives the types of some cells, which have the columns in `mentioned` too.
    """

    def __init__(
        self, path: Path, hints: Collection[str], typing: Callable[[Cells], Columns], mentioned: Collection[str]
    ) -> None:
        from pyarrow import dataset  # Slow to import.

        self.path, self.paths, self.typing, self.mentioned = path, parquet_paths(path), typing, mentioned
        with self._reading():
            base = str(path) if path.is_dir() else None
            files = dataset.dataset([*map(str, self.paths)], partitioning=base and "hive", partition_base_dir=base)
            schemas = {each.path: each.physical_schema for each in files.get_fragments()}
            self.schema = pa.unify_schemas([files.schema, *schemas.values()], promote_options="permissive")
            self.groups = [group for each in files.get_fragments() for group in each.split_by_row_group()]
        self.lacking = {
            name: file
            for file, schema in schemas.items()
            for name in {name for other in schemas.values() for name in other.names} - set(schema.names)
        }
        self.sizes = np.array([group.row_groups[0].num_rows for group in self.groups], dtype=int)
        self.own = np.arange(len(self.groups))
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        stored = [name for name in self.schema.names if name not in index]
        self.header = Cells(stored, [], marks_missing=True).respelt(hints)
        self.names, self.stored = self.header.names, dict(zip(self.header.names, stored, strict=True))

    def keep_share(self, rank: int, size: int) -> None:
        """Each row group, the largest first, goes to the process with the fewest rows."""
        owners, loads = np.zeros_like(self.sizes), np.zeros(size)
        for group in np.argsort(-self.sizes, kind="stable"):
            owners[group] = loads.argmin()
            loads[owners[group]] += self.sizes[group]
        self.own = np.flatnonzero(owners == rank)

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        for name in (names := list(dict.fromkeys([*roles, *self.mentioned]))):
            if name not in self.names:
                raise unknown("column", name, self.names)
            if name in roles and self.stored[name] in self.lacking:
                raise ProbitError(f"{self.lacking[self.stored[name]]} lacks the column {name!r}, which others have.")
        columns, firsts = [self.stored[name] for name in names], np.cumsum(self.sizes) - self.sizes
        with self._reading():
            parts = [self.groups[group].to_table(self.schema, columns) for group in self.own]
            frame = from_arrow(pa.concat_tables(parts or [self.schema.empty_table().select(columns)]))
        rows = np.concatenate([self.own[:0], *(firsts[group] + np.arange(self.sizes[group]) for group in self.own)])
        cells = replace(self.header, names=names, columns=[frame[name] for name in columns], index=pd.Index(rows))
        return self.typing(cells).frame(roles)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            raise ProbitError(f"Cannot read {self.path}: {str(error).splitlines()[0]}") from error
