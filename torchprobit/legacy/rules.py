"""The rules by which earlier releases read a table and a formula, which their stored fits keep."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula

from torchprobit.data.categories import Categories, distinct
from torchprobit.data.formulas import equations
from torchprobit.data.formulas.covariates import Covariates
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.formulas.spelling import TOKEN, split
from torchprobit.data.roles import Role
from torchprobit.data.rules import BY_FORMAT, Occasions, Rules
from torchprobit.data.tidying import Tidying
from torchprobit.data.values.order import plain_order
from torchprobit.data.values.words import OPPOSITE, label, no_then_yes, spellings
from torchprobit.model.shards import Shards


class SecondRules(Rules):
    """The rules of format 2, including their faults.

    A binary outcome's words override any declared order, letter case is nearly always ignored, and occasions are
    ordered by the first number in their labels.
    """

    def one_case(self, tidying: Tidying, column: pd.Series, role: Role, counts: dict[Any, int]) -> pd.Series:
        groups = spellings(counts, tidying.words)
        has_genotypes = any(len(group) > 1 and re.fullmatch(r"(?:(.)\1)+", group[0].casefold()) for group in groups)
        return column if has_genotypes else tidying.merged(column, groups)

    def are_one_level(self, name: str, level: str, other: str) -> bool:
        return True

    def categories(self, response: str, column: pd.Series, levels: Sequence[Any] | None) -> Categories:
        by_key = distinct(column)
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        is_scale = response == "ordinal" and is_categorical and column.cat.ordered
        if levels is None and len(by_key) == 2 and not is_scale and (is_categorical or set(by_key) != {0, 1}):
            keys = (
                list(by_key)
                if is_categorical and set(by_key) != {0, 1}
                else sorted(by_key, key=lambda key: (isinstance(key, str), key))
            )
            levels = self._pair(*map(label, by_key.values())) or [by_key[key] for key in keys]
        return super().categories(response, column, levels)

    def _pair(self, one: str, other: str) -> tuple[str, str] | None:
        return no_then_yes(one, other) or no_then_yes(one, other, negation=OPPOSITE)

    def _order(self, labels: list[str], are_in_order: bool) -> tuple[list[str] | None, bool]:
        return plain_order(labels, are_in_order, as_written=True), False


class FirstRules(SecondRules):
    """The rules of format 1, including their faults: formulas as formulaic reads them, and labels in sorted order."""

    def _pair(self, one: str, other: str) -> None:
        return None

    def one_case(self, tidying: Tidying, column: pd.Series, role: Role, counts: dict[Any, int]) -> pd.Series:
        return column

    def equations(self, columns: Sequence[str]) -> tuple[list[Equation], list[str]]:
        found = []
        for text in filter(str.strip, self.specification.formula.split(";")):
            with equations.reading(text):
                outcomes = [":".join(factor.expr for factor in term.factors) for term in Formula(text).lhs]
                found.append(Equation(outcomes, "".join(split(TOKEN.findall(text), "~")[1][1:]).strip()))
        return found, []

    def tidied(self, tidying: Tidying, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        return column

    def rows_needed(self, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        return np.ones(len(table), dtype=bool)

    def occasions(self, column: pd.Series, ids: pd.Series) -> Occasions:
        return Occasions([*map(label, pd.factorize(column, sort=True)[1])])

    def covariates(self, terms: SimpleFormula, table: pd.DataFrame, needed: np.ndarray) -> Covariates:
        return Covariates.learn(terms, table, needed, [])

    def collinear_floors(self, values: np.ndarray, shards: Shards) -> np.ndarray:
        return 1e-11**0.5 * np.linalg.norm(values, axis=0)


BY_FORMAT.update({1: FirstRules, 2: SecondRules})
