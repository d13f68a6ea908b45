"""Long tables."""

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError


class LongLayout:
    """Where each row of a long table goes among N units and p occasions, both sorted."""

    def __init__(self, ids: pd.Series, occasions: pd.Series) -> None:
        self.unit, self.ids = pd.factorize(ids, sort=True)
        self.occasion, labels = pd.factorize(occasions, sort=True)
        self.occasions = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels]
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
