"""One coding for processes that each hold a share of the table.

All learn it from the same few rows, which show every level and the range of every number. Centres and knots depend on
every row, so the first process takes those from the whole of a term's columns, one term at a time.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.coding.base import Coding
from torchprobit.data.formulas.covariates import Covariates
from torchprobit.data.formulas.equations import Equation
from torchprobit.data.formulas.evaluation import MOST_COLUMNS, value_of
from torchprobit.data.formulas.expressions import expressions_in
from torchprobit.data.roles import Role
from torchprobit.data.shares import stacked
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError
from torchprobit.model.shards import Shards

#: The shared sample takes about this many rows at even steps, and this many for each level of a factor.
SPREAD_ROWS, LEVEL_ROWS = 500, 5
#: A term such as `C(age // 10)` makes levels of numbers, so a numeric column with no more values than this has them all
#: in the sample.
FEW_VALUES = 200


def telling_rows(
    kind: type[Coding],
    spec: Specification,
    equations: list[Equation],
    table: pd.DataFrame,
    roles: Mapping[str, Role],
    shards: Shards,
) -> pd.DataFrame:
    """The sample from which all processes learn the coding. An id comes with all its occasions."""
    taken, everywhere = np.zeros(len(table), dtype=bool), np.ones(len(table), dtype=bool)
    taken[:: max(1, len(table) * shards.size // SPREAD_ROWS)] = True
    wanted = [(name, everywhere) for name in table.columns if name not in (spec.id, spec.cluster)]
    for equation in equations:
        inputs = sorted(equation.inputs(table.columns))
        needed = kind.rows_needed(spec, table, equation.outcomes) & table[inputs].notna().all(axis=1).to_numpy()
        wanted += [(name, needed) for name in inputs if name in (spec.id, spec.cluster) or not needed.all()]
    for name, rows in wanted:
        role = roles.get(name, Role.OUTCOME)
        has_levels = role & (Role.FACTOR | Role.OUTCOME | Role.OCCASION) or table[name].dtype.kind not in "iuf"
        taken[np.flatnonzero(rows)[_telling(table[name][rows], bool(has_levels))]] = True
    if spec.occasion is not None:
        taken = table[spec.id].isin(table[spec.id][taken]).to_numpy()
    return stacked(shards.all_gather(table[taken]))


def _telling(column: pd.Series, has_levels: bool) -> np.ndarray:
    """The places of a few rows for each level of a column, or else of its extremes."""
    codes, values = pd.factorize(column)
    if has_levels or len(values) <= FEW_VALUES:
        repeats = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        return np.flatnonzero((repeats < LEVEL_ROWS) & (codes <= MOST_COLUMNS))
    return np.array([column.argmin(), column.argmax(), *((codes == code).argmax() for code in range(3))])


def with_whole_centres(coding: Coding, sample: pd.DataFrame, table: pd.DataFrame, shards: Shards) -> Coding:
    """Replace the centres and knots that were learnt on the `sample` by those of all processes' rows."""
    sample, recoded = coding.recoded(sample), coding.recoded(table)
    if dependent := [term for each in coding.covariates for term in each.dependent_terms(sample)]:
        raise ProbitError(
            f"A term depends on other rows ({dependent[0]}), and each process reads only some. Use center() or "
            "scale(), or make it a column of the table."
        )
    needed = [
        coding.rows_needed(coding.specification, table, equation.outcomes)
        for equation in coding.equations
        for _ in equation.parts
    ]
    covariates = [
        _centred(each, sample, recoded[rows] if each.is_partial else recoded, shards)
        for each, rows in zip(coding.covariates, needed, strict=True)
    ]
    return replace(coding, covariates=covariates)


def _centred(covariates: Covariates, sample: pd.DataFrame, table: pd.DataFrame, shards: Shards) -> Covariates:
    states = dict(covariates.spec.transform_state)
    sample = covariates.used(sample)[1]
    for expression in expressions_in(covariates.spec.formula):
        learnt = dict[str, Any]()
        value_of(expression, sample, learnt)
        if any(learnt.values()):
            local = covariates.used(table)[1][sorted(set(expression.variables(table.columns)))]
            columns = shards.exchange([local, *[local[:0]] * (shards.size - 1)])
            learnt = {}
            if shards.rank == 0:
                value_of(expression, pd.concat(columns), learnt)
            states |= shards.all_gather(learnt)[0]
    return replace(covariates, spec=covariates.spec.update(transform_state=states))
