"""Another table, such as one to predict for, brought into the form that the fitted one had."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from torchprobit.data import choosers
from torchprobit.data.coding import Coding
from torchprobit.data.formulas.equations import require_name
from torchprobit.data.reading import TableFile
from torchprobit.data.reading.columns import is_code, missing_codes
from torchprobit.data.roles import Role
from torchprobit.data.sources import read_columns, source_of
from torchprobit.data.tables import roles_of, with_computed_outcomes
from torchprobit.data.tidying import as_numbers
from torchprobit.data.values.words import MISSING, SPREADSHEET_ERRORS, label, trimmed
from torchprobit.errors import ProbitError


def read_like(coding: Coding, data: Any, more: Sequence[str] = ()) -> pd.DataFrame:
    """Those of the fit's columns that the data has, any `more`, and from a file every row."""
    roles = roles_of(coding.equations, [*coding.inputs], coding.specification.roles)
    roles |= {name: Role.COVARIATE for names in coding.attributes.values() for name in names}
    roles |= {name: Role.OUTCOME for name in coding.columns}
    for name in set(coding.inputs) - set(coding.factors) - set(coding.columns):
        roles[name] |= Role.NUMBER
    roles = dict.fromkeys(more, Role.FACTOR) | roles
    source = source_of(data, roles, keep_empty_rows=True)
    if isinstance(data, TableFile):  # A level such as 01 or NA is as the fitted table had it.
        worded = [name for name, levels in coding.factors.items() if all(isinstance(each, str) for each in levels)]
        data = replace(data, decimal=data.decimal or coding.reading.get("decimal"))
        source = replace(data, text=[name for name in worded if name in source.names]).open(roles, keep_empty_rows=True)
    required = [] if coding.attributes else [name for name in coding.inputs if name not in coding.columns]
    present = {*source.names, *required, *more}
    table, notes, _ = read_columns(source, {name: roles[name] for name in roles if name in present})
    for note in notes if isinstance(data, TableFile) else ():
        warnings.warn(note, stacklevel=1)
    codes = {name: missing_codes(coding.reading.get("missing"), name, roles[name]) for name in table.columns}
    return table.assign(**{name: table[name].mask(is_code(table[name], own)) for name, own in codes.items() if own})


def conformed(coding: Coding, data: Any, more: Sequence[str] = ()) -> pd.DataFrame:
    table = read_like(coding, TableFile(str(data)) if isinstance(data, str | PathLike) else data, more)
    if coding.attributes and choosers.CHOOSER not in table:
        (outcome, _), *attributes = coding.attributes.items()
        for name in (name for _, names in attributes for name in names):
            require_name(name, table.columns)
        table = choosers.as_long(table, outcome, coding.occasions, dict(attributes))
    computed_from = {name for each in coding.equations for name in each.sources(table.columns)} - set(coding.columns)
    columns = {name: _without_blanks(column, coding.factors.get(str(name), [])) for name, column in table.items()}
    for name in set(table.columns) & (set(coding.inputs) - set(coding.factors) - set(coding.columns)):
        columns[name] = as_numbers(table[name], coding.dates.get(name), coding.reading.get("decimal"))
    for name in set(table.columns) & computed_from - set(coding.factors):
        with suppress(ProbitError):  # It may be words, as in I(status == "open").
            columns[name] = as_numbers(table[name], coding.dates.get(name), coding.reading.get("decimal"))
    return with_computed_outcomes(pd.DataFrame(columns, table.index), coding.equations)


def _without_blanks(column: pd.Series, levels: list[Any]) -> pd.Series:
    """A word for missing is missing, unless the fitted table had it as a level."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    words = {*MISSING, *SPREADSHEET_ERRORS, "NA", "-"} - set(map(label, levels)) if levels else {""}
    return column.mask(column.isin([text for text in column.dropna().unique() if trimmed(text) in words]))
