"""The columns of a model matrix that its other columns determine in the fitted rows.

Such a column is dropped. The fit then says nothing about a new row that breaks the linear relation, nor about a
combination of coefficients that depends on which column was dropped.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from torchprobit.model.shards import Shards

#: A smaller share of the terms in a sum is rounding error.
ROUNDING = 1e-12
#: A new row may miss a relation by this many times the most that a fitted row did, which allows for rounded fractions.
LEEWAY = 3.0
#: The share that is rounding error in a small change of a row, which has fewer digits than the row.
ROUNDING_OF_CHANGE = 1e-3
#: An approximate relation, as between the powers of a year, may change by its whole error over this share of a column's
#: range.
SHORTEST_CHANGE = 0.02


@dataclass(frozen=True)
class Aliases:
    """A basis for the null space of one equation's design.

    Attributes:
        columns: the k columns that take part. `Intercept` may stand for an ordinal outcome's thresholds.
        relations: `[k, r]`, which the fitted rows turn into zero. Each has a 1 for one of the `dropped` columns.
        misses: `[r]`, the most that a fitted row is off zero.
        ranges: `[k]`, of the columns in those rows.
    """

    columns: list[str]
    dropped: list[str]
    relations: np.ndarray
    misses: np.ndarray
    ranges: np.ndarray

    @classmethod
    def of(cls, matrix: pd.DataFrame, kept: list[str], shards: Shards) -> Self:
        """From the fitted rows `[n, k]` of a model matrix, and the columns that were kept."""
        is_kept = matrix.columns.isin(kept)
        values = matrix.to_numpy(dtype=float)
        root = shards.triangle(values)
        lengths = np.linalg.norm(root, axis=0)
        relations = np.eye(len(is_kept))[:, ~is_kept]
        shares = np.linalg.lstsq(root[:, is_kept] / lengths[is_kept], root[:, ~is_kept], rcond=None)[0]
        relations[is_kept] = -shares * (np.abs(shares) > ROUNDING * lengths[~is_kept]) / lengths[is_kept, None]
        misses = shards.joined(np.abs(values @ relations).max(0, initial=0)[None]).max(0)
        used = np.flatnonzero(relations.any(1))
        ranges = np.ptp(shards.joined(np.stack([values.min(0), values.max(0)]) if len(values) else values), axis=0)[
            used
        ]
        return cls([*matrix.columns[used]], [*matrix.columns[~is_kept]], relations[used], misses, ranges)

    def values_in(self, matrix: pd.DataFrame) -> np.ndarray:
        """The columns `[n, k]` of a model matrix that take part."""
        return matrix.reindex(columns=self.columns, fill_value=1.0).to_numpy(dtype=float)

    def are_broken(self, values: np.ndarray) -> np.ndarray:
        """`[...]`: whether rows `[..., k]` miss a relation. One with NaN does not."""
        allowed = LEEWAY * self.misses + ROUNDING * (np.abs(values) @ np.abs(self.relations))
        return (np.abs(values @ self.relations) > allowed).any(-1)

    def are_moved(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """`[...]`: whether a small change of rows `[..., k]` leads away from a relation."""
        change = after - before
        allowed = (ROUNDING_OF_CHANGE * np.abs(change) + 1e-14 * np.abs(after) * (change != 0)) @ np.abs(self.relations)
        shares = (np.abs(change) / np.where(self.ranges > 0, self.ranges, np.inf)).max(-1, keepdims=True)
        allowed += self.misses * shares / SHORTEST_CHANGE
        return (np.abs(change @ self.relations) > allowed).any(-1)

    def record(self) -> dict[str, Any]:
        return {name: np.asarray(part).tolist() for name, part in vars(self).items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(
            record["columns"],
            record["dropped"],
            *(np.array(record[name]) for name in ("relations", "misses", "ranges")),
        )
