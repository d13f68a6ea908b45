"""A covariate of another table, as a number in the units that the fitted table had."""

from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.data.column_types import is_text, plainly_typed
from torchprobit.data.reading.request import Options
from torchprobit.data.values import dates
from torchprobit.data.values.codes import doubt_of_codes, far_codes
from torchprobit.data.values.numbers import Notation, read_numbers
from torchprobit.data.values.words import NO_NUMBER, label, trimmed
from torchprobit.errors import ProbitError
from torchprobit.options import option

#: A spreadsheet's number for the first day of 1970.
SERIAL_OF_1970 = 25569
#: A number is taken for a date only within this many days of the fitted dates. It is under half of SERIAL_OF_1970, so
#: that only one of the two readings can fit.
NEAR_DAYS = 30 * 365
#: Shares and percentages differ a hundredfold. The larger reading is plausible if it reaches at most this multiple of
#: the largest fitted value.
BEYOND = 3


@dataclass(frozen=True)
class OtherNumbers:
    """A column's numbers, with notes, and whether it had percent signs or dates."""

    values: pd.Series
    notes: list[str] = field(default_factory=list)
    is_percent: bool = False
    were_dates: bool = False


def as_numbers(column: pd.Series, date_order: str | None, notation: Notation, truths: bool = True) -> OtherNumbers:
    """Read a column that in the fitted table held numbers, or dates in this order. With `truths`, true is 1."""
    column = plainly_typed(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column, True)
    if column.dtype.kind in "mM":
        if not date_order:
            raise ProbitError(f"The column {column.name!r} holds dates or durations, where the fitted one had numbers.")
        return OtherNumbers(dates.days_of(column), were_dates=True)
    if not is_text(column):
        return OtherNumbers(column)
    column = column.map(lambda value: trimmed(label(value)), na_action="ignore")
    texts = [text for text in column.dropna().unique() if text and not (notation.guess and NO_NUMBER.fullmatch(text))]

    def mapped(values: np.ndarray) -> pd.Series:
        return column.map(pd.Series(values, texts, dtype=float)).astype(float)

    if (found := read_numbers(pa.array(texts, pa.string()), str(column.name), notation)) is not None:
        return OtherNumbers(mapped(found.values), found.notes, found.is_percent)
    if truths and {*map(str.casefold, texts)} <= {"true", "false"}:
        return OtherNumbers(column.str.casefold().map({"true": True, "false": False}))
    if date_order:
        return OtherNumbers(mapped(_days(str(column.name), texts, date_order)), were_dates=True)
    strays = [text for text in texts if read_numbers(pa.array([text]), "", Notation(".", guess=False)) is None]
    raise ProbitError(f"The column {column.name!r} must hold numbers, not {[*strays, *texts][0]!r}.")


def _days(name: str, texts: list[str], order: str) -> np.ndarray:
    """Days since 1970, in the fitted order of day and month, or in the only order that these dates allow."""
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


@dataclass(frozen=True)
class Units:
    """Evidence on the units of new numbers: the `fitted` values, how those were written, and the new ones' source."""

    fitted: pd.Series
    were_dates: bool
    had_percent: bool
    is_file: bool
    is_workbook: bool

    def applied_to(self, numbers: OtherNumbers, options: Options) -> OtherNumbers:
        values = numbers.values
        if numbers.were_dates or not values.count() or "b" in (values.dtype.kind, self.fitted.dtype.kind):
            return numbers
        if self.were_dates:
            return self._as_days(values)
        if numbers.is_percent != self.had_percent:
            return self._in_percent(values) if self.had_percent else self._without_percent(values)
        if (
            numbers.notes
            and not options.decimal
            and values.abs().max() > 100 * self._largest
            and values.abs().max() >= 1000
        ):
            raise ProbitError(
                f"{numbers.notes[0]} That is far beyond the fitted values. Say which is the decimal mark, with "
                f"{option('data.decimal', ',')} or with {option('data.decimal', '.')}"
            )
        low, high = float(self.fitted.min()), float(self.fitted.max())
        codes = far_codes(np.append(values.to_numpy(float, na_value=np.nan), [low, high]))
        codes = [code for code in codes if not low <= code <= high and not options.has_no_codes(str(values.name))]
        return replace(numbers, notes=[*numbers.notes, *([doubt_of_codes(str(values.name), codes)] if codes else [])])

    @property
    def _largest(self) -> float:
        return float(self.fitted.abs().max())

    def _as_days(self, values: pd.Series) -> OtherNumbers:
        """Numbers where the fitted table had dates. They are days since 1970, or a spreadsheet's serial numbers."""
        name, example = values.name, values.dropna().iloc[0]
        for shift, kind in (0, "days since 1970"), (SERIAL_OF_1970, "a spreadsheet's serial numbers"):
            if (values.dropna() - shift).between(self.fitted.min() - NEAR_DAYS, self.fitted.max() + NEAR_DAYS).all():
                date = (dates.EPOCH + timedelta(days=float(example - shift))).date()
                note = f"{name} was a date, and its numbers are read as {kind}: {label(example)} is {date}."
                is_plain = (
                    not (self.is_file or shift) and values.dropna().between(*self.fitted.agg(["min", "max"])).all()
                )
                notes = [] if is_plain else [f"{note} To settle it, write the dates as 2024-01-31."]
                return OtherNumbers(values - shift, notes)
        raise ProbitError(
            f"The column {name!r} was a date, but holds numbers such as {label(example)}, which are far from the "
            "fitted dates as days since 1970 and as a spreadsheet's serial numbers. Write the dates as 2024-01-31."
        )

    def _in_percent(self, values: pd.Series) -> OtherNumbers:
        """Plain numbers where the fitted table had `20%`, which was 20. A workbook holds that as 0.2."""
        example = values.dropna().iloc[0]
        may_be_shares = 100 * values.abs().max() <= BEYOND * self._largest
        cause = f"{values.name} had percent signs in the fitted table"
        if self.is_workbook:
            factor = 100 if may_be_shares else 1
            return _rescaled(
                values,
                factor,
                f"{cause}, which a workbook does not show",
                f"{example:g} is read as {example * factor:g}%",
            )
        is_doubtful = may_be_shares and (values.dropna() % 1).any()
        note = f"{cause}, so {example:g} is read as {example:g}%. If these numbers are shares, multiply them by 100."
        return OtherNumbers(values, [note] * bool(is_doubtful))

    def _without_percent(self, values: pd.Series) -> OtherNumbers:
        """Numbers with percent signs, where the fitted table had either shares or percentages without."""
        factor = 0.01 if self._largest <= 1 or values.abs().max() > BEYOND * self._largest else 1
        example = values.dropna().iloc[0]
        cause = f"{values.name} has percent signs, which the fitted table had not"
        return _rescaled(values, factor, cause, f"{example:g}% is read as {example * factor:g}")


def _rescaled(values: pd.Series, factor: float, cause: str, reading: str) -> OtherNumbers:
    advice = f"To take plain numbers as they stand, give {option('data.guess', False)}."
    return OtherNumbers(values * factor, [f"{cause}. Judged by the fitted values, {reading}. {advice}"])
