"""Another table, such as one to predict for, brought into the form that the fitted one had."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from torchprobit.data import choosers
from torchprobit.data.coding import Coding
from torchprobit.data.names import explaining, require_name
from torchprobit.data.other_numbers import Units, as_numbers
from torchprobit.data.reading import TableFile
from torchprobit.data.reading.missing import codes_labelled
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.roles import Role
from torchprobit.data.rules import rules_of
from torchprobit.data.sources import Read, Table, read_columns, with_columns
from torchprobit.data.tables import roles_of, with_computed_outcomes
from torchprobit.data.values.numbers import Notation
from torchprobit.data.values.words import MISSING, SPREADSHEET_ERRORS, folded, label, trimmed
from torchprobit.errors import GuessWarning, ProbitError, unknown


def read_like(coding: Coding, fitted: pd.DataFrame, data: Table, more: Sequence[str] = ()) -> pd.DataFrame:
    """Every row, with any `more` columns and those of the `fitted` table that it has, in their types and units."""
    data = replace(data, guess=data.guess and coding.specification.guess)
    read = _read(coding, data, more)
    is_file = isinstance(data, TableFile)
    columns = {str(name): _with_fitted_levels(coding, column, data.guess) for name, column in read.table.items()}
    notes = [*read.notes_on_rows, *(read.notes_on_columns if is_file else ())]
    notation = Notation(read.options.get("decimal"), fitted=coding.reading.get("decimal"), guess=data.guess)
    for name, covariate in _numeric_columns(coding, fitted).items():
        if name in columns:
            # The reader says how it took the numbers of a file, which matters less once their scale is settled.
            theirs = [note for note in notes if note.startswith(f"{name}: numbers such as")]
            found = as_numbers(read.table[name], coding.dates.get(name), notation)
            found = replace(found, notes=[*theirs, *found.notes], is_percent=found.is_percent or name in read.percent)
            if data.guess and covariate in fitted:
                had_percent = name in coding.reading.get("percent", ())
                units = Units(
                    fitted[covariate].replace(-math.inf, math.nan),
                    name in coding.dates,
                    had_percent,
                    is_file,
                    read.is_workbook,
                )
                found = units.applied_to(found, data)
            columns[name], notes = found.values, [*(note for note in notes if note not in theirs), *found.notes]
    for note in notes:
        warnings.warn(GuessWarning(note), stacklevel=1)
    return with_columns(read.table, columns)


def _numeric_columns(coding: Coding, fitted: pd.DataFrame) -> dict[str, str]:
    """The columns that must hold numbers, each with the fitted table's column for it."""
    covariates = [name for name in coding.inputs if name not in coding.factors and name not in coding.columns]
    computed_from = {name for each in coding.equations for name in each.sources(fitted.columns)} - set(coding.columns)
    computed_from |= {*coding.measures, *(name for each in coding.equations for name in each.limits(fitted.columns))}
    covariates += [name for name in sorted(computed_from) if name in fitted and fitted[name].dtype.kind in "iuf"]
    return {column: name for name in covariates for column in [name, *coding.attributes.get(name, ())]}


def conformed(coding: Coding, fitted: pd.DataFrame, data: Table, more: Sequence[str] = ()) -> pd.DataFrame:
    """As `read_like`, and also laid out as the fitted table is, with its computed outcomes."""
    table = read_like(coding, fitted, data, more)
    if coding.attributes and choosers.CHOOSER not in table:
        (outcome, _), *attributes = coding.attributes.items()
        for name in (name for _, names in attributes for name in names):
            require_name(name, table.columns)
        notation = Notation(data.decimal, fitted=coding.reading.get("decimal"), guess=coding.specification.guess)
        table, _ = choosers.as_long(table, outcome, coding.occasions, dict(attributes), notation)
    return with_computed_outcomes(table, coding.equations)


def _read(coding: Coding, data: Table, more: Sequence[str]) -> Read:
    roles = roles_of(coding.equations, [*coding.inputs], coding.specification.roles)
    roles |= {name: Role.COVARIATE for names in coding.attributes.values() for name in names}
    roles |= {name: Role.OUTCOME for name in coding.columns if name not in coding.measures}
    for name in set(coding.inputs) - set(coding.factors) - set(coding.columns):
        roles[name] |= Role.NUMBER
    roles = dict.fromkeys(more, Role.FACTOR) | roles
    # A level such as 01 or NA is as the fitted table had it.
    worded = [name for name, levels in coding.factors.items() if all(isinstance(each, str) for each in levels)]
    worded = [name for name in worded if name not in coding.columns]
    levels = {name: [text for text in map(label, values) if text.strip()] for name, values in coding.factors.items()}
    levels |= {name: categories.labels for name, categories in coding.columns.items() if name not in coding.measures}
    levels |= dict.fromkeys([*coding.attributes][:1] or filter(None, [coding.specification.occasion]), coding.occasions)
    options = Options.from_record(coding.reading)
    codes = {name: options.missing_codes(name, role) for name, role in roles.items()}
    for name, labels in coding.reading.get("labels", {}).items():
        codes[name] = [*codes.get(name, ()), *codes_labelled(codes.get(name, ()), labels)]
    source = data.open(Request(roles, levels, replace(options, text=[*options.as_written, *worded], missing=codes)))
    required = [] if coding.attributes else [name for name in coding.inputs if name not in coding.columns]
    present = {*source.names, *required, *more}
    with explaining(source, roles):
        return read_columns(source, {name: roles[name] for name in roles if name in present})


def _with_fitted_levels(coding: Coding, column: pd.Series, guess: bool) -> pd.Series:
    """A word for missing is missing, unless the fitted table had it as a level.

    A value that differs from a level only in letter case is refused, unless the fit would have made them one.
    """
    column = _with_fitted_labels(coding, column)
    if pd.api.types.infer_dtype(column) not in ("string", "categorical"):
        return column
    name = str(column.name)
    texts = {value: trimmed(label(value)) for value in column.dropna().unique()}
    levels = {trimmed(label(level)) for level in coding.factors.get(name, [])}
    absent = {*MISSING, *SPREADSHEET_ERRORS, "NA", "-"} if levels and guess else {""}
    by_fold = {folded(level): level for level in levels}
    rules = rules_of(coding.specification)
    for text in set(texts.values()) - levels - absent if name not in coding.columns else ():
        if folded(text) in by_fold and not rules.are_one_level(name, by_fold[folded(text)], text):
            raise ProbitError(f"The fitted table never had this value. {unknown(f'level of {name}', text, levels)}")
    return column.mask(column.isin([value for value, text in texts.items() if text in absent and text not in levels]))


def _with_fitted_labels(coding: Coding, column: pd.Series) -> pd.Series:
    """Where the fitted file's value labels became levels, this table may have their codes."""
    name = str(column.name)
    levels = {*map(label, coding.columns[name].values if name in coding.columns else coding.factors.get(name, ()))}
    levels |= set(coding.occasions if name == coding.specification.occasion else ())
    labels = {code: word for code, word in coding.reading.get("labels", {}).get(name, {}).items() if word in levels}
    if not labels or not {*map(label, column.dropna().unique())} <= set(labels) - levels:
        return column
    return column.map(lambda code: labels[label(code)], na_action="ignore").astype(object)
