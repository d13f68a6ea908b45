"""The tables and columns of saved fits in formats 1 and 2, which were stored column by column."""

from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.records import decode_array, encode_column, encode_table


def with_arrow_tables(model: dict[str, Any]) -> dict[str, Any]:
    """A saved fit's `model`, with its table and its factors' levels in the present form."""
    if "arrow" in model["table"]:
        return model
    for covariates in model.get("coding", {}).get("covariates", ()):
        for key in "levels", "categories":
            covariates[key] = {name: encode_column(_column(record)) for name, record in covariates[key].items()}
    return model | {"table": encode_table(_table(model["table"]))}


def _table(record: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_column(level)) for level in record["index"]]
    table = pd.concat([_column(column) for column in record["columns"]], axis=1)
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def _column(record: dict[str, Any]) -> pd.Series:
    """Numbers were stored as bytes, and anything else as codes for a list of categories or values."""
    if "bytes" in record:
        return pd.Series(decode_array(record), name=record["name"])
    codes = decode_array(record["codes"])
    if "categories" in record:
        categories = pd.Index(_column(record["categories"]))
        return pd.Series(pd.Categorical.from_codes(codes, categories, record["ordered"]), name=record["name"])
    values = np.array([*record["values"], None], dtype=object)[codes]
    return pd.Series(values, name=record["name"], dtype=record["dtype"])
