"""A DataFrame's columns, each in the type that its role calls for. A file's pass through here too."""

import datetime
import numbers
import re
import warnings
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.data.roles import Role
from torchprobit.data.values import dates
from torchprobit.data.values.numbers import Notation, read_numbers
from torchprobit.data.values.words import NO_NUMBER, label, one_spelling, trimmed
from torchprobit.errors import ProbitError

#: A number with separators, brackets, a sign, or a currency.
DRESSED_NUMBER = re.compile(r"[\s(+\-$€£]*\d[\d.,'\s]*(?:[eE][+-]?\d+)?[)%\-$€£\s]*")
#: A number with a unit. With more values than this, a column of them is no factor.
MEASURE, MOST_MEASURES = re.compile(r"[<>~]? ?[\d.,]+ ?[^\W\d]{0,6}"), 20
#: In days since 1970: a year of two digits that comes out after 2040 is as likely a birth in the 1900s.
LATEST_SHORT_YEAR = 70 * 365
USUAL_CODES = (-9, -99, -999, -9999, -88, -98, 999, 9999, 99999)


class Tidying:
    """Attributes:
    words: those that the formula has in quotes. They keep their spelling, and dates stay text to compare with them.
    notes: on each guess that changed a value.
    dates: for each covariate that is a date, the order of day, month and year.
    """

    def __init__(self, words: Collection[str] = ()) -> None:
        self.words = words
        self.notes: list[str] = []
        self.dates: dict[str, str] = {}

    def column(self, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        """Its kind is judged by the rows that are `needed` `[N]`."""
        is_number = bool(role & (Role.COVARIATE | Role.NUMBER))
        may_be_date = Role.COVARIATE in role and not role & (Role.OCCASION | Role.OUTCOME | Role.FACTOR)
        may_be_date = may_be_date and not any(dates.readings([word]) for word in self.words)
        column = _plainly_typed(column, is_number)
        if column.dtype.kind in "mM" and may_be_date:
            return self._as_days(dates.days_of(column), "ymd", column.dtype.kind == "m")
        if column.dtype.kind in "iuf" and Role.COVARIATE in role:
            self._note_unlisted_code(column)
        if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype) or _holds(column, bool, np.bool_):
            return column
        column = self._trimmed(column)
        if is_number and Role.OUTCOME not in role:
            texts = [text for text in column[needed].dropna().unique() if not NO_NUMBER.fullmatch(text)]
            if texts and (found := self._numbers(column, texts)) is not None:
                return found
            if may_be_date and (readings := dates.readings(texts)):
                return self._dates(column, texts, readings)
            if not role & (Role.OCCASION | Role.FACTOR):
                _require_words(column[needed].dropna(), may_be_date)
        if Role.LABEL in role and (labels := pd.Series(column.dropna().unique())).str.casefold().duplicated().any():
            twin = labels[labels.str.casefold().duplicated()].iloc[0]
            self.notes.append(f"{column.name}: labels that differ only in letter case, such as {twin}, are kept apart.")
        return (
            column
            if Role.LABEL in role or Role.OUTCOME in role
            else self.one_case(column, column.value_counts().to_dict())
        )

    def _trimmed(self, column: pd.Series) -> pd.Series:
        positions, values = pd.factorize(column)
        texts = [trimmed(label(value)) or None for value in values]
        if len(set(texts) - {None}) < len(texts):
            self.notes.append(f"{column.name}: spaces round a value are ignored, and a blank one is missing.")
        return pd.Series(np.array([*texts, None], dtype=object)[positions], column.index, object, column.name)

    def _numbers(self, column: pd.Series, texts: list[str]) -> pd.Series | None:
        if (found := read_numbers(pa.array(texts), str(column.name), Notation())) is None:
            return None
        self.notes.append(found[1] or f"{column.name}: its text is read as numbers.")
        return self._mapped(column, texts, found[0])

    def _dates(self, column: pd.Series, texts: list[str], readings: dict[str, np.ndarray]) -> pd.Series:
        if len(readings) > 1:
            raise ProbitError(
                f"In the column {column.name!r}, a date such as {texts[0]} could have its day or its month first. "
                f"Write the dates as 2024-01-31, or write C({column.name}) if it is a factor."
            )
        ((order, days),) = readings.items()
        if days.max() > LATEST_SHORT_YEAR and not re.search(r"\d{4}", latest := texts[days.argmax()]):
            raise ProbitError(
                f"In the column {column.name!r}, the century of {latest} is not plain. Write its year whole."
            )
        return self._as_days(self._mapped(column, texts, days), order)

    def _mapped(self, column: pd.Series, texts: list[str], values: np.ndarray) -> pd.Series:
        mapped = column.map(pd.Series(values, texts, dtype=float))
        if len(lost := column[mapped.isna()].dropna().unique()):
            self.notes.append(f"{column.name}: {', '.join(lost[:3])} is read as missing.")
        return mapped

    def _as_days(self, days: pd.Series, order: str, is_duration: bool = False) -> pd.Series:
        self.dates[name := str(days.name)] = order
        unit = "a duration, and counts in days" if is_duration else "a date, and counts in days since 1970"
        self.notes.append(f"{name} is {unit}. For a factor, write C({name}).")
        return days

    def one_case(self, column: pd.Series, counts: dict[Any, int]) -> pd.Series:
        """With the commonest spelling of each word."""
        spellings = one_spelling(counts, self.words)
        if changed := [f"{word} as {kept}" for word, kept in spellings.items() if word != kept]:
            self.notes.append(
                f"{column.name}: letter case and full stops are ignored, so read {', '.join(changed[:4])}."
            )
            return column.map(spellings).astype(object)
        return column

    def _note_unlisted_code(self, column: pd.Series) -> None:
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for code in {column.min(), column.max()} & set(USUAL_CODES) if column.count() else ():
            others = values[(values != code) & ~np.isnan(values)]
            if len(others) and (others.min() >= 0 > code or abs(code) > 3 * np.abs(others).max()):
                self.notes.append(
                    f"{column.name} has {code:g}, far from its other values, and is used as it is. If that means "
                    f"missing, read the file with missing={code:g}."
                )


def as_numbers(column: pd.Series, date_order: str | None, decimal: str | None = None) -> pd.Series:
    """A covariate of another table that was a number in the fitted one, or a date in this order."""
    column = _plainly_typed(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column, True)
    if column.dtype.kind in "mM" and date_order:
        return dates.days_of(column)
    if column.dtype.kind != "O" or _holds(column, bool, np.bool_):
        return column
    column = column.map(lambda value: trimmed(label(value)), na_action="ignore")
    texts = [text for text in column.dropna().unique() if text and not NO_NUMBER.fullmatch(text)]
    values: list[float | None] | np.ndarray
    if (found := read_numbers(pa.array(texts, pa.string()), str(column.name), Notation(decimal))) is not None:
        values = found[0]
        if found[1]:
            warnings.warn(found[1], stacklevel=1)
    elif date_order:
        values = [dates.day_of(text, date_order) for text in texts]
    else:
        values = [float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else None for text in texts]
    if strays := [text for text, value in zip(texts, values, strict=True) if value is None]:
        raise ProbitError(
            f"The column {column.name!r} must hold {'dates' if date_order else 'numbers'}, not {strays[0]!r}."
        )
    return column.map(pd.Series(values, texts, dtype=float)).astype(float)


def _plainly_typed(column: pd.Series, is_number: bool) -> pd.Series:
    """Objects that are all numbers, or all dates, in a type of their own."""
    if isinstance(column.dtype, pd.PeriodDtype) and is_number:
        return column.dt.start_time if column.dtype == "period[D]" else column.astype("category")
    if column.dtype.kind == "c":
        raise ProbitError(f"The column {column.name!r} holds complex numbers.")
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iufb":
        column = pa.array(column).to_pandas().set_axis(column.index).rename(column.name)
    if column.dtype != object:
        return column
    if _holds(column, datetime.date):
        return pd.to_datetime(column, utc=any(getattr(value, "tzinfo", None) for value in column.dropna().iloc[:1]))
    if _holds(column, numbers.Real, Decimal) and not _holds(column, bool):
        return (
            column.infer_objects()
            if _holds(column, numbers.Integral) and column.notna().all()
            else column.astype("Float64").astype(float)
        )
    return column


def _holds(column: pd.Series, *kinds: type) -> bool:
    """Whether it has values, and all are of these kinds."""
    if column.dtype != object:
        return False
    if odd := next((type(value) for value in column if isinstance(value, list | dict | set | np.ndarray)), None):
        raise ProbitError(f"The column {column.name!r} holds a {odd.__name__} in a cell, where one value belongs.")
    present = column.dropna()
    return len(present) > 0 and all(isinstance(value, kinds) for value in present)


def _require_words(column: pd.Series, may_be_date: bool) -> None:
    """Refuse as a factor a column that is mostly numbers or dates."""
    values = list(column.unique())
    patterns = [DRESSED_NUMBER, MEASURE] if len(values) > MOST_MEASURES else [DRESSED_NUMBER]
    words = [text for text in values if not any(pattern.fullmatch(text) for pattern in patterns)]
    kind = "numeric"
    if column.isin(words).mean() > 0.5:
        if not may_be_date or not any(dates.readings([text]) for text in values[:5]):
            return
        kind, words = "like dates", [text for text in values if not dates.readings([text])]
        if column.isin(words).mean() > 0.5:
            return
    if values:
        example = [*words, *(text for text in values if not re.fullmatch(r"-?\d+\.?\d*", text)), *values][0]
        raise ProbitError(
            f"The column {column.name!r} looks {kind} but holds text, such as {example!r}. Correct it; or if that "
            f"means missing, read the file with the option missing; or for a factor, write C({column.name})."
        )
