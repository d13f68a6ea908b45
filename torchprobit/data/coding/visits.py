"""A long table in which the times differ between ids. The outcomes are each id's first visit, second, and so on."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data.coding.base import Coding
from torchprobit.data.coding.layout import LongLayout
from torchprobit.data.coding.long import LongCoding
from torchprobit.data.specification import Specification
from torchprobit.data.values.times import times_of
from torchprobit.errors import ProbitError
from torchprobit.model.covariances.series import typical_gap
from torchprobit.model.design import Design
from torchprobit.model.observations import Observations
from torchprobit.model.shards import Shards
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.devices import on_host
from torchprobit.options import option

#: With up to this many distinct times, or 1.5 times the most visits of any id, each time is an outcome. The table is
#: then at most a third empty.
FEW_TIMES = 10


class VisitLayout(LongLayout):
    """Where each row goes among its id's visits. `times` is `[N, p]`, with NaN after an id's last visit."""

    def __init__(self, ids: pd.Series, column: pd.Series, labels: list[str], reading: str) -> None:
        if (found := times_of(column, reading)) is None:
            raise ProbitError(f"The column {column.name!r} must hold times in the units of the fitted table.")
        times = pd.Series(found[0]).groupby(pd.factorize(ids)[0])
        if (visits := times.rank(method="min").to_numpy(int)).max() > len(labels):
            raise ProbitError(
                f"{ids.name} {ids.iloc[visits.argmax()]} has more than the {len(labels)} visits that were fitted."
            )
        if (tied := visits != times.rank(method="first").to_numpy(int)).any():
            who, when = ids.iloc[tied.argmax()], column.iloc[tied.argmax()]
            raise ProbitError(f"{ids.name} {who} has more than one row for {column.name} {when}.")
        super().__init__(ids, pd.Series(np.array(labels)[visits - 1], name=column.name), labels)
        self.times = self.spread(found[0], np.nan)


@dataclass(frozen=True, kw_only=True)
class VisitCoding(LongCoding):
    """`gap` is the typical time between an id's visits, and `time_reading` is how `times_of` read them."""

    gap: float = 1.0
    time_reading: str = "number"

    @classmethod
    def wanted(cls, specification: Specification, table: pd.DataFrame, shards: Shards) -> dict[str, Any] | None:
        """The attributes of a VisitCoding, if the table has too many distinct times for each to be an outcome; else
        None.
        """
        ids, column = table[specification.id], table[specification.occasion]
        most = max(shards.all_gather(int(ids.value_counts().max())))
        some = pd.concat(shards.all_gather(column.drop_duplicates()[: 10_000 + 2 * most]))
        if some.nunique() <= max(FEW_TIMES, 1.5 * most if most > MOST_DENSE else min(1.5 * most, MOST_DENSE)):
            return None
        if most < 2:
            raise ProbitError(
                f"No {ids.name} has two rows, so {option('covariance', 'car1')} has no correlation to estimate."
            )
        if (found := times_of(some)) is None:
            raise ProbitError(
                f"{option('covariance', 'car1')} needs {column.name} to hold numbers, or dates that can be read in "
                f"one way. It has {', '.join(map(str, some[:4]))} and so on."
            )
        occasions = [f"visit {place + 1}" for place in range(most)]
        gaps = np.diff(VisitLayout(ids, column, occasions, found[1]).times)
        gaps = gaps[np.isfinite(gaps)]
        gap = np.median(shards.joined(np.array([typical_gap(gaps)] if len(gaps) else [])))
        return {"occasions": occasions, "gap": float(gap), "time_reading": found[1]}

    @classmethod
    def _occasions(cls, specification: Specification, table: pd.DataFrame) -> dict[str, Any]:
        return {}

    def notes(self) -> list[str]:
        first = f"Each {self.specification.id} has times of its own."
        return [*Coding.notes(self), f"{first} sigma is shown for visits a usual gap of {self.gap:g} apart."]

    def times(self) -> list[float]:
        return [place * self.gap for place in range(len(self.occasions))]

    def layout(self, table: pd.DataFrame) -> VisitLayout:
        return VisitLayout(
            table[self.specification.id], table[self.specification.occasion], self.occasions, self.time_reading
        )

    def observations(
        self, design: Design, offsets: Tensor, codes: np.ndarray, layout: Any, weights: Tensor, cells: np.ndarray | None
    ) -> Observations:
        times = (layout.times - layout.times[:, :1]) / self.gap
        unused = np.nanmax(times, axis=1, keepdims=True) + np.arange(1, times.shape[1] + 1)
        rows = super().observations(design, offsets, codes, layout, weights, cells)
        return replace(rows, times=on_host(np.where(np.isnan(times), unused, times)))

    def record(self) -> dict[str, Any]:
        return super().record() | {"usual_gap": self.gap, "time_reading": self.time_reading}

    @classmethod
    def from_record(cls, specification: Specification, record: dict[str, Any]) -> Self:
        return replace(
            super().from_record(specification, record), gap=record["usual_gap"], time_reading=record["time_reading"]
        )
