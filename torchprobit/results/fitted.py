"""What prediction needs of a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchprobit.data.coding import Coding
from torchprobit.data.shares import Origin
from torchprobit.data.specification import Specification
from torchprobit.legacy.fits import coding_learnt_again, with_aliases
from torchprobit.prediction.fitted_table import FittedTable
from torchprobit.prediction.rows import Rows


@dataclass(frozen=True)
class Fitted:
    """The fitted table and its specification.

    `stored` is the coding. A saved fit of format 1 has none, so it is derived again by the rules of that format.
    """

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
        """The total weight of each category of each response. For a measured response, weighted sums of its cells'
        ends.
        """
        coding = self.coded.coding
        rows = Rows(self.coded, observed=True)
        codes = rows.observed_codes()
        weights = rows.weights()
        found = dict[tuple[str, str | int], float]()
        cells = coding.cells(codes, rows.source, rows.layout)
        for i, categories in enumerate(coding.responses):
            keys = enumerate(coding.category_keys(categories))
            found |= {(categories.name, key): float(weights @ (codes[:, i] == code)) for code, key in keys}
            if cells is not None and coding.is_measured[i]:
                for side, ends in zip(["low", "high"], cells[:, i].T, strict=True):
                    found[categories.name, side] = float(weights @ np.abs(np.nan_to_num(ends, posinf=0, neginf=0)))
                    found[categories.name, f"open {side}"] = float(weights @ np.isinf(ends))
        return found
