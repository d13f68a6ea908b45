"""A covariate of another table, as a number in the units that the fitted table had."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.data.column_types import is_text, plainly_typed
from torchprobit.data.values import dates
from torchprobit.data.values.numbers import Notation, read_numbers
from torchprobit.data.values.words import NO_NUMBER, label, trimmed
from torchprobit.errors import ProbitError
from torchprobit.options import option

#: A spreadsheet's number for the first day of 1970.
SERIAL_OF_1970 = 25569
#: A number is taken for a date only within so many days of the fitted dates: under half of the above.
NEAR_DAYS = 30 * 365
#: Of two scales that differ a hundredfold, the larger is possible if it goes at most so far beyond the fitted values.
BEYOND = 3


@dataclass(frozen=True)
class OtherNumbers:
    """Attributes: whether the column had percent signs, and whether it had dates."""

    values: pd.Series
    notes: list[str] = field(default_factory=list)
    is_percent: bool = False
    were_dates: bool = False


def as_numbers(column: pd.Series, date_order: str | None, notation: Notation | None = None) -> OtherNumbers:
    """A column that was a number in the fitted table, or a date in this order."""
    column = plainly_typed(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column, True)
    if column.dtype.kind in "mM":
        if not date_order:
            raise ProbitError(f"The column {column.name!r} holds dates or durations, where the fitted one had numbers.")
        return OtherNumbers(dates.days_of(column), were_dates=True)
    if not is_text(column):
        return OtherNumbers(column)
    column, notation = column.map(lambda value: trimmed(label(value)), na_action="ignore"), notation or Notation()
    texts = [text for text in column.dropna().unique() if text and not (notation.guess and NO_NUMBER.fullmatch(text))]

    def mapped(values: np.ndarray) -> pd.Series:
        return column.map(pd.Series(values, texts, dtype=float)).astype(float)

    if (found := read_numbers(pa.array(texts, pa.string()), str(column.name), notation)) is not None:
        return OtherNumbers(mapped(found.values), found.notes, found.is_percent)
    if date_order:
        return OtherNumbers(mapped(_days(str(column.name), texts, date_order)), were_dates=True)
    strays = [text for text in texts if read_numbers(pa.array([text]), "", Notation(".", guess=False)) is None]
    raise ProbitError(f"The column {column.name!r} must hold numbers, not {[*strays, *texts][0]!r}.")


def _days(name: str, texts: list[str], order: str) -> np.ndarray:
    """In the fitted order of day and month, or in the only one that these dates allow."""
    if order != dates.ANY_ORDER and None not in (days := [dates.day_of(text, order) for text in texts]):
        return np.array(days)
    if len(readings := dates.readings(texts)) == 1:
        return next(iter(readings.values()))
    if readings:
        raise ProbitError(
            f"In the column {name!r}, a date such as {texts[0]} could have its day or its month first, and the fitted "
            "table does not tell. Write the dates as 2024-01-31."
        )
    strays = [text for text in texts if not dates.readings([text])]
    raise ProbitError(f"The column {name!r} must hold dates in one spelling, not {[*strays, *texts][0]!r}.")


def as_days(numbers: pd.Series, fitted: pd.Series, in_a_file: bool) -> tuple[pd.Series, list[str]]:
    """Numbers where the fitted table had dates: days since 1970, as the fit counts them, or a spreadsheet's serials."""
    name, example = numbers.name, numbers.dropna().iloc[0]
    for shift, kind in (0, "days since 1970"), (SERIAL_OF_1970, "a spreadsheet's serial numbers"):
        if (numbers.dropna() - shift).between(fitted.min() - NEAR_DAYS, fitted.max() + NEAR_DAYS).all():
            date = (dates.EPOCH + pd.Timedelta(days=float(example - shift))).date()
            note = f"{name} was a date, and its numbers are read as {kind}: {label(example)} is {date}."
            return numbers - shift, [f"{note} To settle it, write the dates as 2024-01-31."] * (in_a_file or shift > 0)
    raise ProbitError(
        f"The column {name!r} was a date, but holds numbers such as {label(example)}, which are far from the fitted "
        "dates as days since 1970 and as a spreadsheet's serial numbers. Write the dates as 2024-01-31."
    )


def in_fitted_percent(numbers: pd.Series, fitted: pd.Series, fitted_had_sign: bool) -> tuple[pd.Series, list[str]]:
    """Where only one of the two tables has percent signs. A workbook holds 20% as 0.2, and text gives 20."""
    largest, limit, example = numbers.abs().max(), fitted.abs().max(), numbers.dropna().iloc[0]
    if fitted_had_sign:
        factor = 100 if 100 * largest <= BEYOND * limit else 1.0
        cause = "had percent signs in the fitted table, and a workbook does not tell whether these numbers have"
        reading = f"{example:g} is read as {example * factor:g}%"
    else:
        factor = 0.01 if limit <= 1 or largest > BEYOND * limit else 1.0
        cause, reading = (
            "has percent signs, which the fitted table had not",
            f"{example:g}% is read as {example * factor:g}",
        )
    note = f"{numbers.name} {cause}. Judged by the fitted values, {reading}."
    return numbers * factor, [f"{note} To take plain numbers as they stand, give {option('data.guess', False)}."]
