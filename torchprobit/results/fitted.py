"""What prediction needs of a fit."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.shares import Origin
from torchprobit.data.specification import Specification
from torchprobit.legacy.fits import coding_learnt_again, with_aliases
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
        coding = self.stored or coding_learnt_again(self.specification, self.table, self.terms)
        return FittedTable(with_aliases(coding, self.table) if self.origin is None else coding, self.table, self.origin)

    def category_counts(self) -> dict[tuple[str, str | int], float]:
        """The weight of the rows in each category of each response."""
        coding, rows = self.coded.coding, Rows(self.coded, observed=True)
        return {
            (categories.name, key): float(rows.weights() @ (column == code))
            for categories, column in zip(coding.responses, rows.observed_codes().T, strict=True)
            for code, key in enumerate(coding.category_keys(categories))
        }
