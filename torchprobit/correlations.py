"""`polychoric`: the latent correlations of a table's columns, in one call."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchprobit.api import fit
from torchprobit.data.formulas.equations import selected
from torchprobit.data.names import require_name
from torchprobit.data.reading.request import Levels, Reading, Request
from torchprobit.data.roles import Role
from torchprobit.data.sources import Table, read_columns, table_of
from torchprobit.errors import ProbitError, ProbitWarning, choose
from torchprobit.model.structures import MOST_DENSE
from torchprobit.results.result import Result

#: A numeric column with more distinct values than this is taken as continuous. A 0 to 10 rating stays ordinal.
MOST_CATEGORIES = 12


@dataclass(frozen=True, repr=False)
class Correlations:
    """What `polychoric` returns.

    Attributes:
        estimate, se: `[p, p]`, labelled by the columns.
        kinds: by column, `ordinal` (which includes binary) or `continuous`.
        result: the joint fit, with its thresholds, notes and tests; None for pairwise estimates.
    """

    estimate: pd.DataFrame
    se: pd.DataFrame
    kinds: dict[str, str]
    result: Result | None = None

    def __repr__(self) -> str:
        return repr(self.estimate.round(3))


def polychoric(
    table: Any,
    columns: str | Sequence[str] | None = None,
    *,
    method: str = "joint",
    continuous: str | Sequence[str] | None = None,
    weights: str | None = None,
    levels: Levels | None = None,
    prior: str | None = None,
    seed: int = 0,
    **reading: Unpack[Reading],
) -> Correlations:
    """The tetrachoric, polychoric and polyserial correlations of a table's columns, with standard errors.

    Args:
        table: as for `fit`. Every row counts for the values that it has.
        columns: names, or patterns such as `E*`; by default all.
        method: `joint` fits all the columns together, so that the matrix is positive semi-definite. `pairwise` fits
            each pair on its own, and so takes any number of columns.
        continuous: the columns that are measured; all others are ordered categories. By default, those that hold
            numbers with more than 12 values.
        weights, levels, prior, seed, **reading: as for `fit`.
    """
    is_joint = choose("method", method, {"joint": True, "pairwise": False})
    data = table_of(table, **reading)
    present = [name for name in data.open(Request(set(), {})).names if name != weights]
    names = (
        [name for name in present if not name.startswith("Unnamed: ")] if columns is None else _chosen(columns, present)
    )
    if len(names) < 2 or (is_joint and len(names) > MOST_DENSE):
        raise ProbitError(
            f'polychoric takes from 2 to {MOST_DENSE} columns, or more with method="pairwise"; not {len(names)}.'
        )
    if quoted := [name for name in names if "`" in name]:
        raise ProbitError(f"The column {quoted[0]} has a backtick in its name. Rename it.")
    measured = _many_valued(data, names, levels) if continuous is None else _chosen(continuous, names)
    kinds = {name: "continuous" if name in measured else "ordinal" for name in names}
    estimate, se = (pd.DataFrame(np.eye(len(names)) * value, names, names) for value in (1, 0))
    fit_warnings = dict[tuple[type, str], ProbitWarning]()
    for together in [tuple(names)] if is_joint else combinations(names, 2):
        formula = " + ".join(f"{kinds[name]}(`{name}`)" for name in together) + " ~ 1"
        their_levels = (
            {name: levels[name] for name in together if name in levels} if isinstance(levels, Mapping) else levels
        )
        with warnings.catch_warnings(action="ignore", category=ProbitWarning):
            result = fit(formula, table, weights=weights, levels=their_levels, prior=prior, seed=seed, **reading)
        fit_warnings |= {(type(each), str(each)): each for each in result.warnings}
        unidentified = " ".join(str(each) for each in result.warnings if each.kind == "unidentified")
        errors = result.bse.iloc[len(result.terms) :]
        for (one, other), value, error in zip(
            combinations(together, 2), result.params[errors.index], errors, strict=True
        ):
            never_seen_together = bool(unidentified) and np.isnan(error) and abs(value) < 0.999
            estimate.loc[one, other] = estimate.loc[other, one] = np.nan if never_seen_together else value
            se.loc[one, other] = se.loc[other, one] = error
    for warning in fit_warnings.values():
        warnings.warn(warning, stacklevel=2)
    return Correlations(estimate, se, kinds, result if is_joint else None)


def _chosen(given: str | Sequence[str], present: list[str]) -> list[str]:
    items = [given] if isinstance(given, str) else given
    return [*dict.fromkeys(require_name(name, present) for item in items for name in selected(str(item), present))]


def _many_valued(data: Table, names: list[str], levels: Levels | None) -> list[str]:
    """The numeric columns that have too many values to be categories, unless the user gave their levels."""
    frame = read_columns(data.open(Request({*names}, {})), dict.fromkeys(names, Role.COVARIATE)).table
    undeclared = [name for name in names if not (name in levels if isinstance(levels, Mapping) else levels)]
    return [name for name in undeclared if frame[name].dtype.kind in "iuf" and frame[name].nunique() > MOST_CATEGORIES]
