"""A DataFrame has many ways to hold numbers and dates. Here each is brought to one dtype."""

import datetime
import numbers
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from torchprobit.errors import ProbitError


def plainly_typed(column: pd.Series, is_number: bool) -> pd.Series:
    """The column in a numeric or date dtype, if its objects are all numbers or all dates."""
    if isinstance(column.dtype, pd.PeriodDtype) and is_number:
        return column.dt.start_time if column.dtype == "period[D]" else column.astype("category")
    if column.dtype.kind == "c":
        raise ProbitError(f"The column {column.name!r} holds complex numbers.")
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iufb":
        column = pa.array(column).to_pandas().set_axis(column.index).rename(column.name)
    if column.dtype != object:
        return column
    if holds(column, datetime.date):
        return pd.to_datetime(column, utc=any(getattr(value, "tzinfo", None) for value in column.dropna().iloc[:1]))
    if holds(column, numbers.Real, Decimal) and not holds(column, bool):
        is_whole = holds(column, numbers.Integral) and column.notna().all()
        return column.infer_objects() if is_whole else column.astype("Float64").astype(float)
    return column


def holds(column: pd.Series, *kinds: type) -> bool:
    """Whether it has values, and all are of these kinds."""
    if column.dtype != object:
        return False
    if odd := next((type(value) for value in column if isinstance(value, list | dict | set | np.ndarray)), None):
        raise ProbitError(f"The column {column.name!r} holds a {odd.__name__} in a cell, where one value belongs.")
    present = column.dropna()
    return len(present) > 0 and all(isinstance(value, kinds) for value in present)


def is_text(column: pd.Series) -> bool:
    """Whether a column that has been through `plainly_typed` holds text."""
    return (
        column.dtype.kind == "O"
        and not isinstance(column.dtype, pd.CategoricalDtype)
        and not holds(column, bool, np.bool_)
    )
