"""The words that Stata and SPSS attach to a column's numbers."""

from collections.abc import Mapping

import pandas as pd

from torchprobit.data.reading import missing
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.roles import Role
from torchprobit.data.values.codes import codes_off_the_scale, doubt_of_codes
from torchprobit.data.values.words import folded, label, trimmed


def labelled(
    column: pd.Series, labels: Mapping[float, str], role: Role, options: Options, request: Request
) -> tuple[pd.Series, list[str]]:
    """A factor in the order of the numbers, if every number has a label of its own; and notes.

    A code for missing may be a number or a label.
    """
    missing_codes = request.missing_codes(options, name := str(column.name), role)
    named = {*map(folded, missing_codes)}
    present = missing.without_codes(
        column, [*missing_codes, *(label(code) for code in labels if folded(labels[code]) in named)]
    )
    notes = request.note_of_codes(name, column.count() - present.count(), missing_codes)
    codes = sorted(present.dropna().unique())
    if role & (Role.LABEL | Role.NUMBER) or not (used := [code for code in codes if code in labels]):
        return present, notes
    words = [trimmed(labels[code]) for code in used]
    if len(set(words)) < len(codes):
        some = ", ".join(f"{label(code)} ({word})" for code, word in list(zip(used, words, strict=True))[:4])
        return present, [*notes, f"{name} is read as numbers, since only some have a label: {some}."]
    may_be_scale = Role.OUTCOME in role and options.guess and not request.levels_of(name, role) and len(codes) > 2
    if may_be_scale and column.dtype.kind in "iuf" and (far := codes_off_the_scale(codes)):
        notes.append(doubt_of_codes(name, [trimmed(labels[code]) for code in far], words))
    # Two codes say which answer is the 1 only if they are 0 and 1: surveys often have 1 for yes and 2 for no.
    is_ordered = len(codes) != 2 or codes == [0, 1]
    factor = pd.Categorical.from_codes(pd.Index(codes).get_indexer(pd.Index(present)), pd.Index(words), is_ordered)
    return pd.Series(factor, name=name), notes
