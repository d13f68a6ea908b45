"""Occasions as points in time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchprobit.data.values import dates
from torchprobit.data.values.order import NUMBER
from torchprobit.data.values.words import folded, label


def time_readings(texts: Sequence[str]) -> dict[str, np.ndarray]:
    """Each way to read all the texts as times `[n]`, by name: as numbers, as a number among the same words, or as
    dates.
    """
    if as_dates := dates.readings(texts):
        return as_dates
    if not np.isnan(numbers := pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)).any():
        return {"number": numbers}
    parts = [NUMBER.split(folded(text)) for text in texts]
    frames = {tuple(re.sub(r"\W|s\b", "", words) for words in each[::2]) for each in parts}
    if len(frames) > 1 or any(len(each) != 3 for each in parts):
        return {}
    return {"#".join(frames.pop()): np.array([float(each[1]) for each in parts])}


def times_of(column: pd.Series, reading: str | None = None) -> tuple[np.ndarray, str] | None:
    """The times `[rows]` and the name of their reading; None unless there is just one, in the units of any earlier
    one.
    """
    found = _readings(column, reading)
    if len(found) != 1:
        return None
    ((name, times),) = found.items()
    are_dates = [each in (*dates.ORDERS, "dates") for each in (name, reading)]
    suits = reading in (None, name) or all(are_dates) or (name == "number" and not any(are_dates))
    return (times, reading or name) if suits else None


def _readings(column: pd.Series, likely: str | None) -> dict[str, np.ndarray]:
    if (kind := column.dtype.kind) in "iufmM":
        return {
            "dates" if kind == "M" else "number": (dates.days_of(column) if kind in "mM" else column).to_numpy(float)
        }
    positions, values = pd.factorize(column)
    texts = [*map(label, values)]
    if likely in dates.ORDERS and None not in (days := [dates.day_of(text, str(likely)) for text in texts]):
        return {str(likely): np.array(days)[positions]}
    return {name: times[positions] for name, times in time_readings(texts).items()}
