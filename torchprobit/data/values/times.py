"""Occasions as points in time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchprobit.data.values import dates
from torchprobit.data.values.order import NUMBER
from torchprobit.data.values.words import folded, label


def time_readings(texts: Sequence[str]) -> dict[str, np.ndarray]:
    """By name, each way `[n]` to read all of them: as numbers, as one number in the same words, or as days."""
    if as_dates := dates.readings(texts):
        return as_dates
    if not np.isnan(numbers := pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)).any():
        return {"number": numbers}
    parts = [NUMBER.split(folded(text)) for text in texts]
    frames = {tuple(re.sub(r"\W|s\b", "", words) for words in each[::2]) for each in parts}
    return {"number": np.array([float(each[1]) for each in parts])} if len(frames) == 1 and len(parts[0]) == 3 else {}


def times_of(column: pd.Series, reading: str | None = None) -> tuple[np.ndarray, str] | None:
    """`[rows]` and how they were read, if there is one way, or the given one."""
    if column.dtype.kind in "iufmM":
        return (dates.days_of(column) if column.dtype.kind in "mM" else column).to_numpy(float), reading or "number"
    positions, values = pd.factorize(column)
    texts = [*map(label, values)]
    if reading in dates.ORDERS and None not in (days := [dates.day_of(text, str(reading)) for text in texts]):
        return np.array(days)[positions], str(reading)
    found = time_readings(texts)
    return next((times[positions], name) for name, times in found.items()) if len(found) == 1 else None
