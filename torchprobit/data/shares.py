"""A table of which each process reads only a share, and how they come to agree on what it means."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.reading import TableFile
from torchprobit.data.reading.parquet_files import ParquetFiles, digest, parquet_paths
from torchprobit.data.roles import Role
from torchprobit.data.tidying import Tidying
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
    def of(cls, data: Any, hints: Collection[str], shards: Shards) -> "Share | None":
        """None unless the data is Parquet, with a row group for each process."""
        if shards.size == 1:
            return None
        data = TableFile(os.fspath(data)) if isinstance(data, str | os.PathLike) else data
        files = data.in_parts(hints) if isinstance(data, TableFile) else None
        share = cls(files, shards) if files and np.count_nonzero(files.sizes) >= shards.size else None
        if len(set(shards.everyones(share and share.origin.digest))) > 1:
            raise ProbitError("The processes were given other data: each must see the same files.")
        return share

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
    """In the order of the files' rows, and with the categories of all."""
    for name in map(str, parts[0].select_dtypes("category")):
        categories = pd.Index(dict.fromkeys(value for part in parts for value in part[name].cat.categories))
        parts = [part.assign(**{name: part[name].cat.set_categories(categories)}) for part in parts]
    return pd.concat([part for part in parts if len(part)] or parts).sort_index(kind="stable")


def agreed(table: pd.DataFrame, roles: Mapping[str, Role], tidying: Tidying, shards: Shards) -> pd.DataFrame:
    """A tidied share with the spellings of the whole table. Text that the shares read in different ways is refused."""
    tidying.dates |= {name: order for own in shards.everyones(tidying.dates) for name, order in own.items()}
    for name, role in roles.items():
        kind = pd.api.types.infer_dtype(table[name]) if table[name].notna().any() else None
        if len(kinds := {NUMBERS.get(each, each) for each in shards.everyones(kind) if each}) > 1:
            raise ProbitError(
                f"The column {name!r} is read as {' in some row groups and '.join(sorted(kinds))} in others. Store it "
                "in one type."
            )
        if kinds == {"string"} and not role & (Role.LABEL | Role.OUTCOME):
            counts = shards.summed(Counter(table[name].value_counts().to_dict()))
            table = table.assign(**{name: tidying.one_case(table[name], counts)})
        elif kinds == {"numbers"} and kind is None:
            table = table.assign(**{name: np.nan})
    return table


def merged_notes(notes: list[str], shards: Shards) -> list[str]:
    """Those of every process, each once and with its count added up."""
    totals: Counter[str] = Counter()
    for note in (note for own in shards.everyones(notes) for note in own):
        totals[COUNT.sub("\0", note, count=1)] += int(count[0]) if (count := COUNT.search(note)) else 0
    return [note.replace("\0", str(total)) for note, total in totals.items()]
