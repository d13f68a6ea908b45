"""The columns of a model matrix that its other columns determine in the fitted rows.

Such a column is dropped. The fit then says nothing about a row in which the column is not what the others make it, nor
about a combination of coefficients that would have changed had another column been dropped instead.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from torchprobit.model.shards import Shards

#: A smaller share of the terms in a sum is rounding error.
ROUNDING = 1e-12
#: A row may miss a relation by so many times the most that a fitted row did, as rounded fractions do.
LEEWAY = 3.0
#: The same share for a small change of a row, which has fewer digits.
ROUNDING_OF_CHANGE = 1e-3
#: A relation that is only close, as between the powers of a year, may lose its misses over this share of the range.
SHORTEST_BEND = 0.02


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
        """From the fitted rows `[n, k]`."""
        is_kept, root = matrix.columns.isin(kept), shards.triangle(values := matrix.to_numpy(dtype=float))
        lengths, relations = np.linalg.norm(root, axis=0), np.eye(len(is_kept))[:, ~is_kept]
        shares = np.linalg.lstsq(root[:, is_kept] / lengths[is_kept], root[:, ~is_kept], rcond=None)[0]
        relations[is_kept] = -shares * (np.abs(shares) > ROUNDING * lengths[~is_kept]) / lengths[is_kept, None]
        misses, used = (
            shards.joined(np.abs(values @ relations).max(0, initial=0)[None]).max(0),
            np.flatnonzero(relations.any(1)),
        )
        ranges = np.ptp(shards.joined(np.stack([values.min(0), values.max(0)]) if len(values) else values), axis=0)[
            used
        ]
        return cls([*matrix.columns[used]], [*matrix.columns[~is_kept]], relations[used], misses, ranges)

    def values_in(self, matrix: pd.DataFrame) -> np.ndarray:
        """Its columns `[n, k]` of a model matrix."""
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
        allowed += self.misses * shares / SHORTEST_BEND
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
