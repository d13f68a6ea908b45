"""Long tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.outcomes import label
from torchprobit.errors import ProbitError, unknown


def occasions_of(column: pd.Series, order: Sequence[Any] | None, are_alternatives: bool) -> list[str]:
    """The labels, sorted; but alternatives are in the order given, and else if they are words in that of the table."""
    words = column.dtype.kind not in "iufb" and not isinstance(column.dtype, pd.CategoricalDtype)
    found = [label(value) for value in pd.factorize(column, sort=not (are_alternatives and words))[1]]
    if order is not None and sorted(map(label, order)) != sorted(found):
        raise ProbitError(f"The levels of {column.name} must name each alternative once: {', '.join(found)}.")
    if are_alternatives and len(found) < 2:
        raise ProbitError(f"response=multinomial needs at least two alternatives, but {column.name} has one.")
    return found if order is None else [label(value) for value in order]


class LongLayout:
    """Where each row of a long table goes among its N units, which are sorted, and the occasions with these labels."""

    def __init__(self, ids: pd.Series, occasions: pd.Series, labels: list[str]) -> None:
        self.unit, self.ids = pd.factorize(ids, sort=True)
        positions, values = pd.factorize(occasions)
        if strays := [label(value) for value in values if label(value) not in labels]:
            raise unknown(f"value of {occasions.name}", strays[0], labels)
        self.occasion, self.occasions = np.array([labels.index(label(value)) for value in values])[positions], labels
        self.present = self.spread(np.ones(len(ids), dtype=bool), False)
        if (repeated := pd.Series(self.unit * len(labels) + self.occasion).duplicated().to_numpy()).any():
            row = int(repeated.argmax())
            raise ProbitError(
                f"{ids.name} {ids.iloc[row]} has more than one row for {occasions.name} {occasions.iloc[row]}."
            )

    def spread(self, values: np.ndarray, absent: float) -> np.ndarray:
        """`[rows, ...]` to `[N, p, ...]`."""
        table = np.full((len(self.ids), len(self.occasions), *values.shape[1:]), absent)
        table[self.unit, self.occasion] = values
        return table

    def one_each(self, values: np.ndarray, name: str) -> np.ndarray:
        """`[rows]` to `[N]`."""
        of_unit = np.zeros(len(self.ids), dtype=values.dtype)
        of_unit[self.unit] = values
        if (differs := of_unit[self.unit] != values).any():
            raise ProbitError(f"{name} differs between the rows of id {self.ids[self.unit[differs.argmax()]]}.")
        return of_unit
