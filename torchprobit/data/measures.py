"""A measured outcome's column: its numbers, and the cells that its kind makes of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.categories import Categories
from torchprobit.data.formulas.declarations import Declaration
from torchprobit.data.formulas.evaluation import value_of
from torchprobit.data.formulas.expressions import Expression
from torchprobit.data.names import require_name
from torchprobit.data.outcomes import Continuous, Outcome, refuse_cells
from torchprobit.errors import ProbitError
from torchprobit.options import option

#: From a table's column `[rows]` to the shape of the responses.
Arrangement = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Measure(Categories):
    """A measured outcome. It has no categories, and its values serve as their codes."""

    declaration: Declaration

    def code(self, value: object) -> Any:
        return float(numbers_in(pd.Series([value], name=self.name))[0])

    def codes(self, column: pd.Series) -> np.ndarray:
        return numbers_in(column)

    def as_covariate(self, codes: np.ndarray) -> Any:
        return codes

    @property
    def has_one_column(self) -> bool:
        return self.declaration.kind.has_one_column

    def for_prediction(self, table: pd.DataFrame, arranged: Arrangement) -> Outcome:
        """The outcome's kind with this table's limits. It reads no column that is part of the response."""
        return self._kind(table, arranged) if self.has_one_column else Continuous()

    def cells(self, values: np.ndarray, table: pd.DataFrame, arranged: Arrangement = np.asarray) -> np.ndarray:
        """The intervals `[..., 2]` of arranged values `[...]`. Both ends are open for a response that is missing."""
        with self.named():
            low, high = np.broadcast_arrays(*self._kind(table, arranged).cells(values), values)[:2]
            refuse_cells(low > high, "the low end is above the high end", low, high)
            if (are_infinite := (low == np.inf) | (high == -np.inf)).any():
                example = option("data.missing", {"column": 0})
                advice = (
                    f"If those rows have no value, leave it blank, or name the code that they have, as in {example}"
                )
                raise ProbitError(f"It is infinite in {are_infinite.sum():,} of the rows. {advice}.")
        is_missing = np.isnan(low) | np.isnan(high)
        return np.stack([np.where(is_missing, -np.inf, low), np.where(is_missing, np.inf, high)], axis=-1)

    def _kind(self, table: pd.DataFrame, arranged: Arrangement) -> Outcome:
        arguments = {}
        for parameter, text in self.declaration.arguments.items():
            names = [require_name(name, table.columns) for name in Expression(text).variables(table.columns)]
            columns = pd.DataFrame({name: numbers_in(table[name]) for name in names})
            value = np.asarray(value_of(Expression(text), columns), dtype=float)
            if names and (np.isnan(value) & columns.notna().all(axis=1)).any():
                raise ProbitError(f"{text[2:-1]} is undefined in some of the rows.")
            arguments[parameter] = arranged(value) if value.ndim else float(value)
        return self.declaration.kind(**arguments)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Add the outcome's name to any error that is raised within it."""
        try:
            yield
        except ProbitError as error:
            raise ProbitError(f"The {self.declaration.keyword} outcome {self.name!r}: {error}") from None


def numbers_in(column: pd.Series) -> np.ndarray:
    """The column as numbers `[rows]`, with NaN for missing."""
    if column.dtype.kind in "iufb":
        return column.to_numpy(dtype=float, na_value=np.nan)
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (words := column[numbers.isna() & column.notna()]).size:
        raise ProbitError(
            f"The column {column.name!r} must hold numbers, not {words.iloc[0]!r}. If that means missing, give "
            f"{option('data.missing', str(words.iloc[0]))}. For categories, write ordinal({column.name})."
        )
    return numbers.to_numpy(dtype=float)
