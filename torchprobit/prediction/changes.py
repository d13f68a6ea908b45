"""The changes of covariates whose effects are wanted. Each is made in the table, so every term that uses the covariate
follows it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.names import require_name
from torchprobit.data.other_numbers import as_numbers
from torchprobit.data.values.numbers import Notation
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError, unknown
from torchprobit.prediction.rows import Rows

#: The names of covariates, or for each name the two values to compare.
Variables = str | Sequence[str] | Mapping[str, Sequence[Any]]
#: The largest step of a central difference, in standard deviations of the covariate. It is near the cube root of the
#: machine's precision, which balances truncation against rounding.
STEP = 1e-5
#: A guard: the most combinations of values that `at` may ask for.
MOST_SETTINGS = 1000
#: The points of the grid on which a numeric covariate is plotted.
GRID = 25


@dataclass(frozen=True)
class Change:
    """A change of one covariate, whose effect is the probability `after` less that `before`.

    For a derivative the difference is divided by `step`. With no `before`, the answer is the probability itself.
    """

    variable: str
    contrast: str
    before: Rows | None
    after: Rows
    step: float | None = None


def settings_of(rows: Rows, at: str | Mapping[str, Any] | None) -> tuple[list[str], list[Any]]:
    """The covariates that `at` gives several values, and an `at` for each combination of those."""
    if not isinstance(at, Mapping | pd.Series):
        return [], [at]
    several = {name: list(values) for name, values in at.items() if np.ndim(values) == 1}
    for name in (name for name in several if name in rows.coding.changeable()):
        if len(places := rows.coding.places_of_change(str(name), rows.layout, len(rows.table))) > 1:
            raise ProbitError(f"A change of {name} for all alternatives alike cancels. Name one: {', '.join(places)}.")
    if not 0 < (count := math.prod(map(len, several.values()))) <= MOST_SETTINGS:
        raise ProbitError(f"at has {count:,} combinations of values; it may have from 1 to {MOST_SETTINGS:,}.")
    return [*map(str, several)], [
        dict(at.items()) | dict(zip(several, each, strict=True)) for each in product(*several.values())
    ]


def set_at(rows: Rows, at: str | Mapping[str, Any] | None, among: np.ndarray) -> Rows:
    """The rows with covariates set to given values. With `mean`, each numeric one is set to its mean `among` the units
    `[N]`.
    """
    if isinstance(at, Mapping | pd.Series):
        for variable, value in at.items():
            name, where = _place(rows, str(variable))
            column = _constant(rows, name, value)
            rows = rows.with_columns({name: column}) if where is None else _with_some(rows, name, column, where)
        return rows
    if at is None:
        return rows
    if not isinstance(at, str) or at != "mean":
        raise ProbitError(f"at must be 'mean' or a mapping from covariates to values, not {at!r}.")
    numbers = [
        name for name in rows.coding.changeable() if name not in rows.coding.columns and name not in rows.coding.factors
    ]
    return rows.with_columns({name: _mean(rows, name, among) for name in numbers})


def _place(rows: Rows, variable: str) -> tuple[str, np.ndarray | None]:
    """The covariate that a variable names. For one alternative's attribute, such as `cost[bus]`, also its rows of the
    table.
    """
    if variable not in (known := rows.coding.changeable()):
        for name in known:
            if variable in (places := rows.coding.places_of_change(name, rows.layout, len(rows.table))):
                return name, places[variable]
        raise unknown("covariate", variable, known)
    return variable, None


def _mean(rows: Rows, name: str, among: np.ndarray) -> np.ndarray:
    """For each row of the table, the mean over the units; in a long table, at that row's occasion."""
    values = _numbers(rows, name)
    weights = rows.weights() * among
    layout = rows.layout
    if layout is None or rows.coding.describes_the_unit(name):
        by_unit = layout.one_each(values, name) if layout else values
        return np.full(len(values), np.average(np.nan_to_num(by_unit), weights=weights * ~np.isnan(by_unit)))
    totals, counts = (np.bincount(layout.occasion, weights[layout.unit] * part) for part in (values, 1))
    return totals[layout.occasion] / counts[layout.occasion].clip(min=1e-300)


def changes(rows: Rows, variables: Variables | None) -> Iterator[Change]:
    """A derivative for each number; for dummies, factors and outcomes, each level against the first."""
    names = rows.coding.changeable() if variables is None else [variables] if isinstance(variables, str) else variables
    for given in names:
        name, selected = _place(rows, given)
        levels = variables[given] if isinstance(variables, Mapping) else _levels(rows, name)
        if isinstance(variables, Mapping) and (not isinstance(levels, list | tuple) or len(levels) != 2):
            raise ProbitError(f"Give {name} two values to compare, such as (30, 40).")
        places = (
            rows.coding.places_of_change(name, rows.layout, len(rows.table)) if selected is None else {given: selected}
        )
        for variable, where in places.items():
            if not levels:
                yield _derivative(rows, name, variable, where)
            for level in levels[1:]:
                columns = (_constant(rows, name, value) for value in (levels[0], level))
                before, after = (_with_some(rows, name, column, where) for column in columns)
                yield Change(variable, f"{label(level)} - {label(levels[0])}", before, after)


def values_to_show(rows: Rows, variable: str) -> tuple[list[Any], bool]:
    """A covariate's levels, or else a grid over its range; and whether the values are a grid."""
    name, where = _place(rows, variable)
    if levels := _levels(rows, name):
        return levels, False
    values = np.unique(_numbers(rows, name)[slice(None) if where is None else where])
    values = values[np.isfinite(values)]
    return (values if len(values) <= GRID else np.linspace(values[0], values[-1], GRID)).tolist(), True


def _derivative(rows: Rows, name: str, variable: str, where: np.ndarray) -> Change:
    values = _numbers(rows, name)
    fitted = rows.fitted.table[name].dropna().to_numpy(dtype=float)
    # The step must be small beside the smallest value, in case of a log, yet not be lost in rounding the largest.
    sizes = np.abs(fitted[fitted != 0]) if fitted.any() else np.ones(1)
    step = min(max(STEP * sizes.min(), 1e-10 * sizes.max()), STEP * (fitted.std() or 1.0))
    # Splines refuse values beyond the fitted range, so at its ends the step is taken inwards.
    if np.ptp(fitted):
        inside = (values >= fitted.min()) & (values <= fitted.max())
        centres = np.where(inside, values.clip(fitted.min() + 1.01 * step, fitted.max() - 1.01 * step), values)
    else:
        centres = values
    before, after = (_with_some(rows, name, centres + sign * step, where) for sign in (-1, 1))
    return Change(variable, "slope", before, after, 2 * step)


def _with_some(rows: Rows, name: str, column: Any, where: np.ndarray) -> Rows:
    where = where & rows.table[name].notna().to_numpy() if name in rows.table else where
    return rows.with_columns(
        {name: column if where.all() else np.where(where, column, rows.table[name].astype(object))}
    )


def _constant(rows: Rows, name: str, value: Any) -> Any:
    if np.ndim(value) or pd.isna(value):
        raise ProbitError(f"{name} must be set to one value, not {value!r}.")
    if (scale := rows.coding.columns.get(name)) is not None:
        return scale.as_covariate(np.full(len(rows.table), float(scale.code(value))))
    if name not in rows.coding.factors:
        value = as_numbers(pd.Series([value], name=name), rows.coding.dates.get(name), Notation()).values.iloc[0]
    return np.full(len(rows.table), value)


def _levels(rows: Rows, name: str) -> list[Any]:
    if name in rows.coding.columns:
        return rows.coding.columns[name].values
    if name == rows.coding.specification.covariance_by and name not in rows.coding.factors:
        return sorted(rows.fitted.table[name].dropna().unique())  # Between its levels there is no covariance.
    return rows.coding.factors.get(name) or ([0, 1] if rows.fitted.table[name].dropna().isin([0, 1]).all() else [])


def _numbers(rows: Rows, name: str) -> np.ndarray:
    try:
        table = rows.table if name in rows.table else rows.source  # An outcome is changed from its observed value.
        return table[require_name(name, table.columns)].to_numpy(dtype=float, na_value=np.nan)
    except ProbitError:
        raise
    except (TypeError, ValueError) as error:
        raise ProbitError(f"The column {name!r} must hold numbers: {error}") from error
