"""What prediction needs of a fit."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.problem import build_problem
from torchprobit.data.shares import Origin
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError
from torchprobit.prediction.fitted_table import FittedTable
from torchprobit.prediction.rows import Rows


@dataclass(frozen=True)
class Fitted:
    """Attributes: `stored`, the coding. A saved fit of format 1 has none, and learns it again by its own rules."""

    specification: Specification
    table: pd.DataFrame
    terms: list[tuple[str | None, str]]
    stored: Coding | None = None
    origin: Origin | None = None

    @cached_property
    def coded(self) -> FittedTable:
        if self.stored is not None:
            return FittedTable(self.stored, self.table, self.origin)
        problem = build_problem(frame=self.table, **vars(self.specification))
        if problem.terms != self.terms:
            raise ProbitError("The saved formula and table no longer give the terms that were fitted.")
        return FittedTable(problem.coding, self.table)

    def category_counts(self) -> dict[tuple[str, str | int], float]:
        """The weight of the rows in each category of each response."""
        coding, rows = self.coded.coding, Rows(self.coded, observed=True)
        return {
            (categories.name, key): float(rows.weights() @ (column == code))
            for categories, column in zip(coding.responses, rows.observed_codes().T, strict=True)
            for code, key in enumerate(coding.category_keys(categories))
        }
