"""Missing values in typed columns: the codes that the user gave, and blanks that mean no."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from torchprobit.data.reading.request import Options, Request
from torchprobit.data.roles import Role
from torchprobit.data.values.words import BITS, BLANK, folded, label


def _without_codes(column: pd.Series, codes: list[str]) -> pd.Series:
    """The column without these codes, even where one is written as -99.0 or was rounded to single precision."""
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(float)
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32).astype(float) if column.dtype.kind == "f" else numbers
    if column.dtype.kind in "iufb":
        marked = np.isin(column.to_numpy(float, na_value=np.nan), [*numbers, *rounded])
    else:
        positions, values = pd.factorize(column)
        texts = pd.Series([label(value).strip() for value in values], dtype=object)
        are_codes = texts.isin(codes) | pd.to_numeric(texts.str.replace(",", "."), errors="coerce").isin(numbers)
        marked = np.append(are_codes, False)[positions]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[marked].unique())
    return column.mask(marked) if marked.any() else column


def without_declared(
    column: pd.Series, name: str, codes: list[str], request: Request, labels: Mapping[str, str] | None = None
) -> tuple[pd.Series, list[str]]:
    """Without the user's codes for missing, which may name its value `labels`; and a note of how many there were."""
    if not codes:
        return column, []
    present = _without_codes(column, [*codes, *codes_labelled(codes, labels or {})])
    return present, request.note_of_codes(name, int(column.count() - present.count()), codes)


def codes_labelled(words: Collection[str], labels: Mapping[str, str]) -> list[str]:
    """The codes whose value label is one of these words."""
    named = {*map(folded, words)}
    return [code for code, word in labels.items() if folded(word) in named]


def may_be_ticked(name: str, role: Role, options: Options, request: Request) -> bool:
    """Whether the column is an outcome whose blanks could be its 0."""
    if declared := request.levels_of(name, role):
        return BLANK in declared
    return Role.OUTCOME in role and options.guess and not (request.fitted or request.is_share)


def is_ticked(values: Collection[object], name: str, role: Role, request: Request) -> bool:
    """Whether a column that `may_be_ticked` is so: its blanks were declared a level, or all else is one mark."""
    marks = {label(value).strip().casefold() for value in values} - {""}
    return bool(request.levels_of(name, role)) or (len(marks) == 1 and BITS.get(min(marks)) != 0)


def with_declared_gaps(
    column: pd.Series, name: str, role: Role, options: Options, request: Request
) -> tuple[pd.Series, list[str]]:
    """A typed column without its codes for missing, and with BLANK for the blanks of a ticked outcome; and notes."""
    present, notes = without_declared(column, name, request.missing_codes(options, name, role), request)
    may_be = may_be_ticked(name, role, options, request) and _may_have_blanks(column)
    if not (may_be and is_ticked(present.dropna().unique(), name, role, request)):
        return present, notes
    texts = present.astype(object).map(label, na_action="ignore").astype(object)
    # Where the column has empty text, that is the blank, and a null is still missing.
    empty = texts.map(str.strip, na_action="ignore") == ""
    blank = empty if empty.any() else column.isna()
    return texts.mask(blank, BLANK) if blank.any() else present, notes


def _may_have_blanks(column: pd.Series) -> bool:
    return (column.dtype.kind == "O" or column.hasnans) and pd.api.types.infer_dtype(column) != "mixed"
