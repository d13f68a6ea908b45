"""The words that Stata and SPSS attach to a column's numbers."""

from collections.abc import Mapping

import pandas as pd

from torchprobit.data.guesses import Doubt
from torchprobit.data.reading import missing
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.roles import Role
from torchprobit.data.values.codes import NO_ANSWER, codes_off_the_scale, doubt_of_codes
from torchprobit.data.values.words import label, trimmed


def labelled(
    column: pd.Series, labels: Mapping[float, str], role: Role, options: Options, request: Request
) -> tuple[pd.Series, list[str]]:
    """A factor in the order of the numbers, if every number has a distinct label; and notes.

    A code for missing may be a number or a label. Declared levels that are the numbers keep those.
    """
    name = str(column.name)
    missing_codes = request.missing_codes(options, name, role)
    present, notes = missing.without_declared(column, name, missing_codes, request, texts_of(labels))
    levels = request.levels_of(name, role)
    codes = sorted(present.dropna().unique())
    words = {code: trimmed(labels[code]) for code in codes if code in labels}
    are_levels = {*map(label, codes)} <= set(levels) and not set(words.values()) <= set(levels)
    if role & (Role.LABEL | Role.NUMBER) or not words or are_levels:
        return present, notes
    is_factor = len(set(words.values())) == len(codes)
    if Role.OUTCOME in role and options.guess and not levels and len(codes) > 2 and column.dtype.kind in "iuf":
        # Once the column is typed, a factor has lost its numbers, and any other its labels.
        odd = codes_off_the_scale(codes) if is_factor else [code for code in words if NO_ANSWER.search(words[code])]
        scale = [*words.values()] if is_factor else [*map(label, codes)]
        notes += [doubt_of_codes(name, [words[code] for code in odd], scale)] if odd else []
    if not is_factor:
        some = ", ".join(f"{label(code)} ({word})" for code, word in list(words.items())[:4])
        note = f"{name} is read as numbers, since only some have a label of their own: {some}."
        may_be_factor = Role.COVARIATE in role and len(words) == len(codes) > 2
        return present, [*notes, Doubt(f"{note} If it is a factor, write C({name}).") if may_be_factor else note]
    places = pd.Index(codes).get_indexer(pd.Index(present))
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(words.values()), ordered=True), name=name), notes


def texts_of(labels: Mapping[float, str]) -> dict[str, str]:
    """The labels by the text of their codes, as JSON can hold them."""
    return {label(code): trimmed(word) for code, word in labels.items()}
