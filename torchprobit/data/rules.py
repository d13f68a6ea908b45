"""The rules by which a table and a formula are read. A stored fit keeps those of the release that made it."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula

from torchprobit.data.categories import Categories, binary, is_deliberate, ordinal
from torchprobit.data.formulas import equations
from torchprobit.data.formulas.covariates import Covariates, fractional_inputs
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.formulas.evaluation import require_small
from torchprobit.data.formulas.expressions import variables
from torchprobit.data.formulas.spelling import TOKEN, split
from torchprobit.data.roles import Role
from torchprobit.data.specification import Specification
from torchprobit.data.tidying import Tidying
from torchprobit.data.values.order import plain_order
from torchprobit.data.values.words import label
from torchprobit.model.shards import Shards

#: Fractions were rounded when they were written down, so a column of them is determined by the others if they leave
#: less than this share of its spread. Whole numbers are exact.
COLLINEAR = 1e-5


class Rules:
    """The present ones."""

    knows_pairs = True

    def equations(self, specification: Specification, columns: Sequence[str]) -> tuple[list[Equation], list[str]]:
        return equations.parse(specification.formula, columns, specification.roles)

    def tidied(self, tidying: Tidying, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        return tidying.column(column, role, needed)

    def rows_needed(self, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        """`[rows]`: a covariate matters only where its equation has a response."""
        lacking = np.ones(len(table), dtype=bool)
        for name in outcomes:
            if not (lacking := lacking & pd.isna(table[name].array)).any():
                break
        return ~lacking

    def categories(self, response: str, column: pd.Series, levels: Sequence[Any] | None) -> Categories:
        return {"binary": binary, "ordinal": ordinal}[response](column, levels, self.knows_pairs)

    def occasions(self, column: pd.Series, ids: pd.Series) -> tuple[list[str], bool]:
        """Their labels in order, and whether that order is plain. If not, it is the alphabet's."""
        kind, by_sort = column.dtype, [*map(label, pd.factorize(column, sort=True)[1])]
        if (
            (kind.ordered or is_deliberate(kind.categories))
            if isinstance(kind, pd.CategoricalDtype)
            else kind.kind != "O"
        ):
            return by_sort, True
        written = _order_of_rows(column, ids)
        order = plain_order(written or by_sort, written not in (None, by_sort))
        return order or by_sort, order is not None

    def covariates(
        self, terms: SimpleFormula, table: pd.DataFrame, needed: np.ndarray, spec: Specification
    ) -> Covariates:
        own = table[sorted(variables(terms, table.columns))]
        fractional, rows = fractional_inputs(terms, own), needed & own.notna().all(axis=1).to_numpy()
        count = float(table[spec.weights][rows].clip(lower=1).sum()) if spec.weights else rows.sum()
        require_small(terms, own[rows].astype(dict.fromkeys(fractional, float)), count)
        return Covariates.learn(terms, table, needed, fractional)

    def collinear_floors(self, values: np.ndarray, shards: Shards) -> np.ndarray:
        """For columns `[N, k]`, the length `[k]` that the others must leave of each."""
        means = shards.summed(values.sum(0)) / max(1, shards.summed(len(values)))
        sums = [
            (((own - mean) ** 2).sum(), (own != own.round()).sum()) for own, mean in zip(values.T, means, strict=True)
        ]
        squares, fractions = shards.summed(np.array(sums)).T
        return COLLINEAR * np.sqrt(squares) * (fractions > 0)


class FirstRules(Rules):
    """Those of saved fits and checkpoints in format 1, faults and all: formulaic's own reading, and sorted labels."""

    knows_pairs = False

    def equations(self, specification: Specification, columns: Sequence[str]) -> tuple[list[Equation], list[str]]:
        found = []
        for text in filter(str.strip, specification.formula.split(";")):
            with equations.reading(text):
                outcomes = [":".join(factor.expr for factor in term.factors) for term in Formula(text).lhs]
                found.append(Equation(outcomes, "".join(split(TOKEN.findall(text), "~")[1][1:]).strip()))
        return found, []

    def tidied(self, tidying: Tidying, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        return column

    def rows_needed(self, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        return np.ones(len(table), dtype=bool)

    def occasions(self, column: pd.Series, ids: pd.Series) -> tuple[list[str], bool]:
        return [*map(label, pd.factorize(column, sort=True)[1])], True

    def covariates(
        self, terms: SimpleFormula, table: pd.DataFrame, needed: np.ndarray, spec: Specification
    ) -> Covariates:
        return Covariates.learn(terms, table, needed, [])

    def collinear_floors(self, values: np.ndarray, shards: Shards) -> np.ndarray:
        return 1e-11**0.5 * np.linalg.norm(values, axis=0)


def _order_of_rows(column: pd.Series, ids: pd.Series) -> list[str] | None:
    """The labels in an order that the rows of every id follow, if there is one."""
    positions, values = pd.factorize(column)
    before = pd.Series(positions).groupby(pd.factorize(ids)[0]).shift(fill_value=-1).to_numpy()
    earlier = {place: set(before[positions == place]) - {-1} for place in range(len(values))}
    try:
        return [label(values[place]) for place in TopologicalSorter(earlier).static_order()]
    except CycleError:
        return None


def rules_of(specification: Specification) -> Rules:
    return FirstRules() if specification.rules == 1 else Rules()
