"""A DataFrame's columns, each in the type that its role calls for. A file's pass through here too."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.data.categories import Categories
from torchprobit.data.column_types import is_text, plainly_typed
from torchprobit.data.guesses import Doubt
from torchprobit.data.reading.request import Options
from torchprobit.data.roles import Role
from torchprobit.data.specification import Specification
from torchprobit.data.values import dates
from torchprobit.data.values.codes import doubt_of_codes, far_codes
from torchprobit.data.values.numbers import Notation, doubts_of_padding, read_numbers
from torchprobit.data.values.words import NO_NUMBER, are_one_word, label, spellings, trimmed
from torchprobit.errors import ProbitError
from torchprobit.options import option
from torchprobit.terminal import printable

#: A number with separators, brackets, a sign, or a currency.
DRESSED_NUMBER = re.compile(r"[\s(+\-$€£]*\d[\d.,'\s]*(?:[eE][+-]?\d+)?[)%\-$€£\s]*")
#: A number with a unit, such as `5 kg`.
MEASURE = re.compile(r"[<>~]? ?[\d.,]+ ?[^\W\d]{0,6}")
#: A column with more such values than this is refused as a factor, since it is most likely a measurement.
MOST_MEASURES = 20
#: In days since 1970: a year of two digits that comes out after 2040 is as likely a birth in the 1900s.
LATEST_SHORT_YEAR = 70 * 365


class Tidying:
    """Brings columns to their types, and remembers what it guessed.

    Attributes:
        words: those that the formula has in quotes. They keep their spelling, and dates stay text to compare with them.
        notes: on each guess that changed a value.
        dates: for each covariate that is a date, the order of day, month and year.
        percent: the columns whose text had a percent sign.
    """

    def __init__(self, specification: Specification, options: Options, words: Collection[str] = ()) -> None:
        self.specification = specification
        self.options = options
        self.words = words
        self.guess = specification.guess
        self.notes: list[str] = []
        self.dates: dict[str, str] = {}
        self.percent: list[str] = []

    def column(self, column: pd.Series, role: Role, needed: np.ndarray) -> pd.Series:
        """The column in the type that its role calls for, judged by the rows that are `needed` `[N]`."""
        name = str(column.name)
        is_number = bool(role & (Role.COVARIATE | Role.NUMBER))
        may_be_date = Role.COVARIATE in role and not role & (Role.OCCASION | Role.OUTCOME | Role.FACTOR)
        may_be_date = may_be_date and not any(dates.readings([word]) for word in self.words)
        column = plainly_typed(column, is_number)
        if role == Role.FACTOR and (levels := self.specification.declared_levels(name)):
            declared = Categories.declared(name, levels)
            codes = np.nan_to_num(declared.codes(column), nan=-1).astype(int)
            return pd.Series(pd.Categorical.from_codes(codes, pd.Index(declared.labels)), column.index, name=name)
        if column.dtype.kind in "mM" and may_be_date:
            return self._as_days(dates.days_of(column), dates.ANY_ORDER, column.dtype.kind == "m")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return _printable_categories(column)
        if not is_text(column):
            return self._checked_for_codes(column) if column.dtype.kind in "iuf" and Role.COVARIATE in role else column
        column = self._trimmed(column)
        if name in self.options.as_written and Role.NUMBER not in role:
            return column
        if is_number and Role.OUTCOME not in role:
            texts = [
                text for text in column[needed].dropna().unique() if not (self.guess and NO_NUMBER.fullmatch(text))
            ]
            if texts and (found := self._numbers(column, texts)) is not None:
                return self._checked_for_codes(found) if Role.COVARIATE in role else found
            if may_be_date and (readings := dates.readings(texts, self.guess)):
                return self._dates(column, texts, readings)
            if not role & (Role.OCCASION | Role.FACTOR):
                _require_words(column[needed].dropna(), may_be_date)
        if Role.LABEL in role and self.guess:
            self._doubt_similar_labels(name, column.dropna().unique())
        return column

    def one_case(self, column: pd.Series, role: Role, counts: dict[Any, int]) -> pd.Series:
        """Words with the commonest spelling of each, if letter case is plainly not what tells them apart."""
        name, groups = str(column.name), spellings(counts, self.words)
        is_declared = name in self.options.as_written or self.specification.declared_levels(name)
        if is_declared or not self.guess or not (varied := [group for group in groups if len(group) > 1]):
            return column
        examples = " and ".join(varied[0][:2])
        if role == Role.FACTOR:
            self.notes.append(f"{name}: C() keeps apart levels that differ only in letter case, such as {examples}.")
        elif len(groups) > 1 and all(map(are_one_word, varied)):
            return self.merged(column, groups)
        else:
            as_one = option("levels", {name: [group[0] for group in groups]})
            self.notes.append(
                Doubt(
                    f"{name}: levels that differ only in letter case, such as {examples}, are kept apart. If they do "
                    f"differ, give {option('data.text', name)}; if not, give {as_one}."
                )
            )
        return column

    def merged(self, column: pd.Series, groups: list[list[str]]) -> pd.Series:
        """The column with each group's spellings replaced by its first."""
        kept = {word: group[0] for group in groups for word in group}
        if changed := [f"{word} as {spelling}" for word, spelling in kept.items() if word != spelling]:
            self.notes.append(
                f"{column.name}: letter case and full stops are ignored, so read {', '.join(changed[:4])}."
            )
        return column.map(kept).astype(object)

    def _trimmed(self, column: pd.Series) -> pd.Series:
        positions, values = pd.factorize(column)
        texts = [(trimmed if self.guess else printable)(label(value)) or None for value in values]
        if len(set(texts) - {None}) < len(texts):
            self.notes.append(f"{column.name}: spaces round a value are ignored, and a blank one is missing.")
        return pd.Series(np.array([*texts, None], dtype=object)[positions], column.index, object, column.name)

    def _numbers(self, column: pd.Series, texts: list[str]) -> pd.Series | None:
        name = str(column.name)
        if (found := read_numbers(pa.array(texts), name, Notation(self.options.decimal, guess=self.guess))) is None:
            return None
        self.notes += found.notes or [f"{name}: its text is read as numbers."]
        self.percent += [name] * found.is_percent
        self.notes += doubts_of_padding(name, texts) if self.guess else []
        return self._mapped(column, texts, found.values)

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
        return self._as_days(self._mapped(column, texts, days), order if dates.show_order(texts) else dates.ANY_ORDER)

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

    def _checked_for_codes(self, column: pd.Series) -> pd.Series:
        is_settled = not self.guess or self.options.has_no_codes(str(column.name))
        if not is_settled and (codes := far_codes(column.to_numpy(dtype=float, na_value=np.nan))):
            self.notes.append(doubt_of_codes(str(column.name), codes))
        return column

    def _doubt_similar_labels(self, name: str, labels: Collection[str]) -> None:
        """Ids that differ only in letter case or in leading zeros may be one person."""
        texts = pd.Series(list(labels), dtype=object)
        keys = texts.str.casefold().str.replace(r"(?<![\d.])0+(?=\d)|\.0$", "", regex=True)
        if (repeated := keys[keys.duplicated()]).size:
            self.notes.append(
                Doubt(
                    f"{name}: labels such as {' and '.join(texts[keys == repeated.iloc[0]][:2])} are kept apart. If "
                    f"they are the same, write them alike; if not, give {option('data.text', name)}."
                )
            )


def _printable_categories(column: pd.Series) -> pd.Series:
    names: list[Any] = [printable(each) if isinstance(each, str) else each for each in column.cat.categories]
    if names == list(column.cat.categories):
        return column
    kind = pd.CategoricalDtype(list(dict.fromkeys(names)), column.cat.ordered)
    return column.astype(object).map(dict(zip(column.cat.categories, names, strict=True))).astype(kind)


def _require_words(column: pd.Series, may_be_date: bool) -> None:
    """Refuse as a factor a column that is mostly numbers or dates."""
    values = list(column.unique())
    patterns = [DRESSED_NUMBER, MEASURE] if len(values) > MOST_MEASURES else [DRESSED_NUMBER]
    words = [text for text in values if not any(pattern.fullmatch(text) for pattern in patterns)]
    kind = "numeric"
    if column.isin(words).mean() > 0.5:
        if not may_be_date or not any(dates.readings([text]) for text in values[:5]):
            return
        kind = "like dates"
        words = [text for text in values if not dates.readings([text])]
        if column.isin(words).mean() > 0.5:
            return
    if values:
        example = [*words, *(text for text in values if not re.fullmatch(r"-?\d+\.?\d*", text)), *values][0]
        if example in words and not DRESSED_NUMBER.fullmatch(example):
            advice = f"Correct it; or if that means missing, give {option('data.missing', example)}"
        else:
            advice = f"Write all its cells in one way, or name a decimal comma with {option('data.decimal', ',')}"
        raise ProbitError(
            f"The column {column.name!r} looks {kind} but holds text, such as {example!r}. {advice}; or for a factor, "
            f"write C({column.name})."
        )
