"""Tables and formulas' states as JSON and back, exactly. Numbers are little-endian bytes in base 64."""

import base64
from typing import Any

import numpy as np
import pandas as pd


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    return {
        "index": [encode_column(pd.Series(level, name=level.name)) for level in levels],
        "columns": [encode_column(column) for _, column in table.items()],
    }


def decode_table(document: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(decode_column(level)) for level in document["index"]]
    table = pd.concat([decode_column(column) for column in document["columns"]], axis=1)
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def plain(value: Any) -> Any:
    """A value as JSON can hold it; as its text if it is no number."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    exact = value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value))
    return value if exact else str(value)


def encode_column(column: pd.Series) -> dict[str, Any]:
    name, dtype = plain(column.name), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = encode_column(pd.Series(dtype.categories))
        return {
            "name": name,
            "codes": encode_column(column.cat.codes),
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbmM":
        array = column.to_numpy().astype(dtype.newbyteorder("<"))
        is_small = dtype.kind in "iu" and len(array) > 100 and 0 <= array.min() <= array.max() < 256
        stored = base64.b64encode((array.astype("u1") if is_small else array).tobytes()).decode()
        return {"name": name, "dtype": array.dtype.str, "bytes": stored} | ({"stored_as": "u1"} if is_small else {})
    codes, values = pd.factorize(column)
    nullable = str(dtype) if dtype.kind in "iufb" else None
    return {"name": name, "codes": encode_column(pd.Series(codes)), "values": [*map(plain, values)], "dtype": nullable}


def decode_column(document: dict[str, Any]) -> pd.Series:
    name = document["name"]
    if "bytes" in document:
        stored = np.frombuffer(
            base64.b64decode(document["bytes"], validate=True), document.get("stored_as", document["dtype"])
        )
        return pd.Series(stored.astype(document["dtype"]), name=name)
    codes = decode_column(document["codes"]).to_numpy()
    if "categories" in document:
        return pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(decode_column(document["categories"])), document["ordered"]),
            name=name,
        )
    values = np.array([*document["values"], None], dtype=object)[codes]
    return pd.Series(values, name=name, dtype=document["dtype"])


def encode_state(state: Any) -> Any:
    """Nested dictionaries, lists and arrays of numbers. The keys need not be text."""
    if isinstance(state, dict):
        return {"items": [[plain(key), encode_state(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray | pd.Series):
        return {"array": np.asarray(state).tolist()}
    return [*map(encode_state, state)] if isinstance(state, list | tuple) else plain(state)


def decode_state(record: Any) -> Any:
    if isinstance(record, dict):
        return (
            np.array(record["array"])
            if "array" in record
            else {key: decode_state(value) for key, value in record["items"]}
        )
    return [*map(decode_state, record)] if isinstance(record, list) else record
