"""Tables, arrays and the states of formulas, as values that JSON can hold. Binary data are written in base 64."""

import base64
import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    """As an Arrow file, which keeps the types. In a column that does not suit Arrow, each value is JSON text."""
    levels = [pd.Series(table.index.get_level_values(level)) for level in range(table.index.nlevels)]
    parts = [*levels, *(column.reset_index(drop=True) for _, column in table.items())]
    columns = {str(place): _in_a_common_type(column) for place, column in enumerate(parts)}
    mixed = [key for key, column in columns.items() if not _suits_arrow(column)]
    columns |= {key: columns[key].map(lambda value: json.dumps(plain(value)), na_action="ignore") for key in mixed}
    feather.write_feather(pd.DataFrame(columns), file := pa.BufferOutputStream(), compression="zstd")
    return {
        "index": [*map(plain, table.index.names)],
        "columns": [*map(plain, table.columns)],
        "as_json": mixed,
        "arrow": base64.b64encode(file.getvalue()).decode(),
    }


def decode_table(record: dict[str, Any]) -> pd.DataFrame:
    stored = feather.read_table(pa.BufferReader(base64.b64decode(record["arrow"], validate=True)))
    stored.validate(full=True)
    table = stored.to_pandas()
    table = table.assign(**{key: table[key].map(json.loads, na_action="ignore") for key in record["as_json"]})
    table = table.set_index([*table.columns[: len(record["index"])]])
    return table.rename_axis(record["index"]).set_axis(record["columns"], axis=1)


def _in_a_common_type(column: pd.Series) -> pd.Series:
    """Arrow takes no sparse columns, no extended precision, and only the machine's byte order."""
    column = pd.Series(np.asarray(column)) if isinstance(column.dtype, pd.SparseDtype) else column
    if not isinstance(column.dtype, np.dtype):
        return column
    return column.astype(float if column.dtype == np.longdouble else column.dtype.newbyteorder("="))


def _suits_arrow(column: pd.Series) -> bool:
    """Whether it holds numbers, times or text alone. Arrow would not give back such values as intervals or periods."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind in "biufmM" or pd.api.types.infer_dtype(values) in ("string", "boolean", "empty")


def encode_column(column: pd.Series) -> dict[str, Any]:
    return encode_table(column.to_frame())


def decode_column(record: dict[str, Any]) -> pd.Series:
    return decode_table(record).iloc[:, 0]


def encode_array(array: np.ndarray) -> dict[str, Any]:
    """Its numbers in one row, as little-endian float64."""
    return {"dtype": "<f8", "bytes": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def decode_array(record: dict[str, Any]) -> np.ndarray:
    stored = np.frombuffer(base64.b64decode(record["bytes"], validate=True), record.get("stored_as", record["dtype"]))
    return stored.astype(record["dtype"])


def plain(value: Any) -> Any:
    """A value as JSON can hold it; as its text if it is no number."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    exact = value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value))
    return value if exact else str(value)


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
