"""The fitted table with its coding."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.shares import Origin
from torchprobit.data.tables import outcomes_of_other_rows
from torchprobit.errors import ProbitError


@dataclass(frozen=True)
class FittedTable:
    """The table that was fitted, and how it was coded.

    If `table` holds only a sample of a large file's rows, `origin` says where the file is.
    """

    coding: Coding
    table: pd.DataFrame
    origin: Origin | None = None

    def require_rowwise(self) -> None:
        """Refuse a term such as `x - x.mean()`, which would mean something else in any table but the fitted one."""
        if self._dependent_terms:
            raise ProbitError(
                f"A term depends on other rows, so it does not carry over to other values "
                f"({self._dependent_terms[0]}). Use center() or scale(), or make it a column of the table."
            )

    def require_rowwise_outcomes(self) -> None:
        """Refuse another table's responses if an outcome, such as `scale(y)`, depends on the other rows."""
        if found := outcomes_of_other_rows(self.table, self.coding.equations):
            raise ProbitError(
                f"The outcome {found[0]} depends on other rows, so another table's would not be the same. Make it a "
                "column of the table."
            )

    def typical_code(self, outcome: str) -> float:
        """A valid value for an outcome that stands in as a covariate: its median if it is measured, else its first
        category.
        """
        return self._medians.get(outcome, 0.0)

    @cached_property
    def _medians(self) -> dict[str, float]:
        return {name: float(self.table[name].median()) for name in self.coding.causes if name in self.coding.measures}

    @cached_property
    def _dependent_terms(self) -> list[str]:
        table = self.coding.recoded(self.table)
        return [term for covariates in self.coding.all_covariates for term in covariates.dependent_terms(table)]
