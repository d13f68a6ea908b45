"""A table of which each process reads only a share, and how they come to agree on what it means."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchprobit.data.reading import TableFile
from torchprobit.data.reading.parquet_files import ParquetFiles, digest, parquet_paths
from torchprobit.data.reading.request import Request
from torchprobit.data.roles import Role
from torchprobit.data.sources import Table
from torchprobit.data.tidying import Tidying
from torchprobit.data.values.order import common_order
from torchprobit.errors import ProbitError
from torchprobit.model.shards import Shards

NUMBERS = dict.fromkeys(("integer", "floating", "mixed-integer-float"), "numbers")
COUNT = re.compile(r"\d+(?= (?:cells|cases) )")


@dataclass(frozen=True)
class Origin:
    """The files of a fit that does not hold its rows."""

    path: str
    digest: str

    def unchanged(self) -> str:
        if not (paths := parquet_paths(Path(self.path))) or digest(paths) != self.digest:
            raise ProbitError(
                f"This fit does not hold its rows, and {self.path} is missing or has changed. Give the rows as data."
            )
        return self.path


class Share:
    """This process's row groups. Rows then change hands so that those of an id are together."""

    def __init__(self, files: ParquetFiles, shards: Shards) -> None:
        self.files, self.shards, self.names = files, shards, files.names
        self.origin = Origin(str(files.path.absolute()), digest(files.paths))
        files.keep_share(shards.rank, shards.size)

    @classmethod
    def of(cls, data: Table, request: Request, shards: Shards) -> "Share | None":
        """None unless the data is Parquet, with a row group for each process."""
        if shards.size == 1:
            return None
        files = data.in_parts(request) if isinstance(data, TableFile) else None
        share = cls(files, shards) if files and np.count_nonzero(files.sizes) >= shards.size else None
        if len(set(shards.all_gather(share and share.origin.digest))) > 1:
            raise ProbitError("The processes were given other data: each must see the same files.")
        return share

    def row_labels(self) -> list[str]:
        return []

    def frame(self, roles: Mapping[str, Role]) -> pd.DataFrame:
        frame = self.files.frame(roles)
        if not (ids := [name for name, role in roles.items() if Role.ID in role]):
            return frame
        column, attrs, frame.attrs = frame[ids[0]], frame.attrs, {}
        keys = column.astype(float) if column.dtype.kind in "iufb" else column.astype(object).astype(str).str.strip()
        homes = pd.util.hash_pandas_object(keys, index=False).to_numpy() % self.shards.size
        frame = stacked(self.shards.exchange([frame[homes == rank] for rank in range(self.shards.size)]))
        frame.attrs = attrs
        return frame


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one table, in the files' order. A categorical stays one if the parts' categories have a common
    order.
    """
    for name in map(str, parts[0].select_dtypes("category")):
        kinds = [part[name].dtype for part in parts]
        are_categorical = all(isinstance(kind, pd.CategoricalDtype) for kind in kinds)
        order = common_order(part[name].cat.categories for part in parts) if are_categorical else None
        columns = [part[name].cat.set_categories(order) if order else part[name].astype(object) for part in parts]
        parts = [part.assign(**{name: column}) for part, column in zip(parts, columns, strict=True)]
    return pd.concat([part for part in parts if len(part)] or parts).sort_index(kind="stable")


def agreed(column: pd.Series, tidying: Tidying, shards: Shards) -> pd.Series:
    """A tidied column of a share, in the type of the whole. Text that the shares read in different ways is refused."""
    kind = pd.api.types.infer_dtype(column) if column.notna().any() else None
    of_all = shards.all_gather((kind, tidying.dates))
    tidying.dates |= {name: order for _, orders in of_all for name, order in orders.items()}
    if len(kinds := {NUMBERS.get(each, each) for each, _ in of_all if each}) > 1:
        raise ProbitError(
            f"The column {column.name!r} is read as {' in some row groups and '.join(sorted(kinds))} in others. Store "
            "it in one type."
        )
    return pd.Series(np.nan, column.index, name=column.name) if kinds == {"numbers"} and kind is None else column


def merged_notes(notes: list[str], shards: Shards) -> list[str]:
    """The notes of every process, each once and with its count added up."""
    totals: Counter[tuple[type[str], str]] = Counter()
    for note in (note for of_process in shards.all_gather(notes) for note in of_process):
        totals[type(note), COUNT.sub("\0", note, count=1)] += int(count[0]) if (count := COUNT.search(note)) else 0
    return [kind(note.replace("\0", str(total))) for (kind, note), total in totals.items()]
