"""A table as JSON and back, exactly. Numbers are little-endian bytes in base 64, which is compact and quick."""

import base64
from typing import Any

import numpy as np
import pandas as pd


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    return {
        "index": [_encode(pd.Series(level, name=level.name)) for level in levels],
        "columns": [_encode(column) for _, column in table.items()],
    }


def decode_table(document: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_decode(level)) for level in document["index"]]
    table = pd.concat([_decode(column) for column in document["columns"]], axis=1)
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def plain(value: Any) -> Any:
    """A value as JSON can hold it; as its text if it is no number."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    exact = value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value))
    return value if exact else str(value)


def _encode(column: pd.Series) -> dict[str, Any]:
    name, dtype = plain(column.name), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _encode(pd.Series(dtype.categories))
        return {
            "name": name,
            "codes": _encode(column.cat.codes),
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "iufbmM":
        array = column.to_numpy().astype(dtype.newbyteorder("<"))
        return {"name": name, "dtype": array.dtype.str, "bytes": base64.b64encode(array.tobytes()).decode()}
    codes, values = pd.factorize(column)
    nullable = str(dtype) if dtype.kind in "iufb" else None
    return {"name": name, "codes": _encode(pd.Series(codes)), "values": [*map(plain, values)], "dtype": nullable}


def _decode(document: dict[str, Any]) -> pd.Series:
    name = document["name"]
    if "bytes" in document:
        return pd.Series(
            np.frombuffer(base64.b64decode(document["bytes"], validate=True), document["dtype"]).copy(), name=name
        )
    codes = _decode(document["codes"]).to_numpy()
    if "categories" in document:
        return pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(_decode(document["categories"])), document["ordered"]), name=name
        )
    return pd.Series(np.array([*document["values"], None], dtype=object)[codes], name=name, dtype=document["dtype"])
