"""Where the rows of a long table go."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchprobit.data.values.words import folded, label
from torchprobit.errors import ProbitError, unknown


class IdLayout:
    """Where each row goes among the N ids, which are sorted."""

    def __init__(self, ids: pd.Series) -> None:
        self.unit, self.ids = pd.factorize(ids, sort=True)

    def one_each(self, values: np.ndarray, name: str) -> np.ndarray:
        """One value `[N]` for each id, from values `[rows]` that must agree within an id."""
        of_unit = np.zeros(len(self.ids), dtype=values.dtype)
        of_unit[self.unit] = values
        if (differs := of_unit[self.unit] != values).any():
            raise ProbitError(f"{name} differs between the rows of id {self.ids[self.unit[differs.argmax()]]}.")
        return of_unit


class LongLayout(IdLayout):
    """Where each row goes among the N ids and among the occasions with these labels."""

    def __init__(self, ids: pd.Series, occasions: pd.Series, labels: list[str]) -> None:
        super().__init__(ids)
        positions, values = pd.factorize(occasions)
        self.occasion = np.array(places_of(values, labels, occasions.name))[positions]
        self.occasions = labels
        self.present = self.spread(np.ones(len(ids), dtype=bool), False)
        if (repeated := pd.Series(self.unit * len(labels) + self.occasion).duplicated().to_numpy()).any():
            row = int(repeated.argmax())
            raise ProbitError(
                f"{ids.name} {ids.iloc[row]} has more than one row for {occasions.name} {occasions.iloc[row]}."
            )

    def spread(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Arrange values `[rows, ...]` as `[N, p, ...]`, with `absent` where an id lacks an occasion."""
        table = np.full((len(self.ids), len(self.occasions), *values.shape[1:]), absent)
        table[self.unit, self.occasion] = values
        return table


def places_of(values: Iterable[object], labels: list[str], name: object) -> list[int]:
    """The place of each value among the labels, as it is written or else in any letter case."""
    places = {_loosely(text): place for place, text in enumerate(labels)} | {text: i for i, text in enumerate(labels)}
    texts = [*map(label, values)]
    if strays := [text for text in texts if _loosely(text) not in places]:
        raise unknown(f"value of {name}", strays[0], labels)
    return [places.get(text, places[_loosely(text)]) for text in texts]


def _loosely(text: str) -> str:
    return folded(text).removesuffix(" 00:00:00")
