"""Choice data with a row for each chooser, such as `mode`, `price_bus`, `price_car`, as a long table."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.coding.layout import places_of
from torchprobit.data.other_numbers import OtherNumbers, as_numbers
from torchprobit.data.values.numbers import Notation
from torchprobit.data.values.words import folded, label
from torchprobit.errors import ProbitError, unknown
from torchprobit.options import option

#: The long table's two new columns.
CHOOSER, ALTERNATIVE = "chooser", "alternative"


def alternatives_of(chosen: pd.Series, levels: Sequence[Any] | None) -> list[str]:
    """The alternatives, in the order of `levels`, of a categorical or of the numbers; otherwise as they first occur."""
    has_order = chosen.dtype.kind in "iufb" or isinstance(chosen.dtype, pd.CategoricalDtype)
    return [*map(label, pd.factorize(chosen, sort=has_order)[1] if levels is None else levels)]


def attribute_columns(attribute: str, alternatives: list[str], columns: Collection[str]) -> list[str]:
    """The column of each alternative: the two names joined either way round, by `_`, `.`, `-`, a space or nothing."""
    found = []
    for alternative in alternatives:
        one, other = (re.escape(_squeezed(name)) for name in (attribute, alternative))
        found.append([name for name in columns if re.fullmatch(f"{one}{other}|{other}{one}", _squeezed(name))])
    if not any(found):
        raise ProbitError(
            f"{unknown('column', attribute, columns)} With a row for each chooser, an attribute has a column for each "
            f"alternative, such as {attribute}_{alternatives[0]}. A long table needs {option('data.id')} and "
            f"{option('data.occasion')}."
        )
    for alternative, names in zip(alternatives, found, strict=True):
        if len(names) != 1:
            cause = (
                f"several columns, {' and '.join(names)}" if names else f"no column, such as {attribute}_{alternative}"
            )
            raise ProbitError(f"For the alternative {alternative}, {attribute} has {cause}.")
    return [name for (name,) in found]


def _squeezed(name: str) -> str:
    return re.sub(r"[_.\- :]", "", folded(name))


def as_long(
    wide: pd.DataFrame, outcome: str, alternatives: list[str], attributes: dict[str, list[str]], notation: Notation
) -> tuple[pd.DataFrame, list[str]]:
    """The long table, with the wide one's index, and notes on how text was read as numbers.

    An alternative with none of its attributes is not on offer, unless it was chosen.
    """
    if taken := {CHOOSER, ALTERNATIVE} & set(wide):
        raise ProbitError(f"With a row for each chooser, the name {min(taken)!r} is needed. Rename that column.")
    chooser, alternative = np.divmod(np.arange(len(wide) * len(alternatives)), len(alternatives))
    long, notes = wide.iloc[chooser].copy(), []
    long[CHOOSER], long[ALTERNATIVE] = chooser, pd.Categorical.from_codes(alternative, pd.Index(alternatives))
    for attribute, names in attributes.items():
        columns = [_typed(wide[name], notation) for name in names]
        long[attribute] = pd.concat([each.values for each in columns]).to_numpy()[alternative * len(wide) + chooser]
        notes += [note for each in columns for note in each.notes]
    offered = long[list(attributes)].notna().any(axis=1).to_numpy() | (not attributes)
    if outcome in wide:
        positions, values = pd.factorize(wide[outcome])
        chosen = np.array([*places_of(values, alternatives, outcome), -1])[positions][chooser]
        long[outcome] = np.where(chosen < 0, np.nan, chosen == alternative)
        offered = offered | (chosen == alternative)
    return long[offered | (np.bincount(chooser, offered) == 0)[chooser]], notes


def _typed(column: pd.Series, notation: Notation) -> OtherNumbers:
    try:
        return as_numbers(column, None, notation, truths=False)
    except ProbitError:  # An attribute may be a factor.
        return OtherNumbers(column.astype(object))
