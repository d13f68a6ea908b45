"""The rules by which a table and a formula are read. A stored fit keeps those of the release that made it."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from torchprobit.data.categories import Categories, binary, is_deliberate, ordinal
from torchprobit.data.formulas import equations
from torchprobit.data.formulas.covariates import Covariates, fractional_inputs
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.formulas.evaluation import require_small
from torchprobit.data.formulas.expressions import variables
from torchprobit.data.reading.request import RULES
from torchprobit.data.roles import Role
from torchprobit.data.specification import Specification
from torchprobit.data.tidying import Tidying
from torchprobit.data.values import dates
from torchprobit.data.values.order import plain_order
from torchprobit.data.values.words import are_one_word, label
from torchprobit.model.shards import Shards

#: A column of fractions was rounded when it was written down, so it counts as collinear if its residual is below this
#: share of its spread. Whole numbers are exact.
COLLINEAR = 1e-5


class Occasions(NamedTuple):
    """The occasions' `labels` in order; whether that order is known, not just alphabetical; and whether it is a
    guess.
    """

    labels: list[str]
    is_ordered: bool = True
    is_guess: bool = False


@dataclass(frozen=True)
class Rules:
    """The present rules. `legacy.rules` overrides the methods in which earlier releases differed."""

    specification: Specification

    def equations(self, columns: Sequence[str]) -> tuple[list[Equation], list[str]]:
        return equations.parse(self.specification.formula, columns, self.specification.roles)

    def tidied(self, tidying: Tidying, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        return tidying.column(column, role, needed)

    def rows_needed(self, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        """`[rows]`: a covariate matters only where its equation has a response."""
        lacking = np.ones(len(table), dtype=bool)
        for name in outcomes:
            if not (lacking := lacking & pd.isna(table[name].array)).any():
                break
        return ~lacking

    def one_case(self, tidying: Tidying, column: pd.Series, role: Role, counts: dict[Any, int]) -> pd.Series:
        return tidying.one_case(column, role, counts)

    def are_one_level(self, name: str, level: str, other: str) -> bool:
        """Whether another table's value, which differs from a fitted level only in letter case, is that level."""
        is_declared = self.specification.declared_levels(name) is not None
        return is_declared or (self.specification.guess and are_one_word([level, other]))

    def categories(self, response: str, column: pd.Series, levels: Sequence[Any] | None) -> Categories:
        return {"binary": binary, "ordinal": ordinal}[response](column, levels, self.specification.guess)

    def occasions(self, column: pd.Series, ids: pd.Series) -> Occasions:
        kind = column.dtype
        by_sort = [*map(label, pd.factorize(column, sort=True)[1])]
        guess = self.specification.guess
        if isinstance(kind, pd.CategoricalDtype):
            if kind.ordered or (guess and is_deliberate(kind.categories)):
                return Occasions(by_sort)
        elif kind.kind != "O":
            return Occasions(by_sort)
        if not guess:
            return Occasions(by_sort, bool(dates.readings(by_sort, guess=False)))
        written = _order_of_rows(column, ids)
        order, is_guess = self._order(written or by_sort, written not in (None, by_sort))
        return Occasions(order or by_sort, order is not None, is_guess)

    def _order(self, labels: list[str], are_in_order: bool) -> tuple[list[str] | None, bool]:
        if order := plain_order(labels, are_in_order):
            return order, False
        return plain_order(labels, are_in_order, as_written=True), True

    def covariates(self, terms: SimpleFormula, table: pd.DataFrame, needed: np.ndarray) -> Covariates:
        inputs = table[sorted(variables(terms, table.columns))]
        spec = self.specification
        fractional = fractional_inputs(terms, inputs)
        rows = needed & inputs.notna().all(axis=1).to_numpy()
        count = float(table[spec.weights][rows].clip(lower=1).sum()) if spec.weights else rows.sum()
        require_small(terms, inputs[rows].astype(dict.fromkeys(fractional, float)), count)
        return Covariates.learn(terms, table, needed, fractional)

    def collinear_floors(self, values: np.ndarray, shards: Shards) -> np.ndarray:
        """For columns `[N, k]`, the least length `[k]` of a residual that does not count as collinear."""
        means = shards.summed(values.sum(0)) / max(1, shards.summed(len(values)))
        sums = [
            (((column - mean) ** 2).sum(), (column != column.round()).sum())
            for column, mean in zip(values.T, means, strict=True)
        ]
        squares, fractions = shards.summed(np.array(sums)).T
        return COLLINEAR * np.sqrt(squares) * (fractions > 0)


def _order_of_rows(column: pd.Series, ids: pd.Series) -> list[str] | None:
    """The labels in an order that the rows of every id follow, if there is one."""
    positions, values = pd.factorize(column)
    before = pd.Series(positions).groupby(pd.factorize(ids)[0]).shift(fill_value=-1).to_numpy()
    earlier: dict[int, set[int]] = {place: set() for place in range(len(values))}
    for place, last in set(zip(positions[before >= 0].tolist(), before[before >= 0].tolist(), strict=True)):
        earlier[place].add(last)
    try:
        return [label(values[place]) for place in TopologicalSorter(earlier).static_order()]
    except CycleError:
        return None


#: `legacy` adds those of earlier releases.
BY_FORMAT: dict[int, type[Rules]] = {RULES: Rules}


def rules_of(specification: Specification) -> Rules:
    return BY_FORMAT[specification.rules](specification)
