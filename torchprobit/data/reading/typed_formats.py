"""Cells from the formats whose columns have types: Parquet, Feather, Stata, SPSS and SAS."""

import io
import warnings
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from torchprobit.data.reading.cells import Cells


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """Outside pandas, an unordered dictionary is a way to store text, and its order is that of chance."""
    for place, column in enumerate(table.schema):
        if pa.types.is_dictionary(kind := column.type) and table.schema.pandas_metadata is None:
            words = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
            values = table[place].cast(pa.dictionary(pa.int32(), words, kind.ordered))
            table = table.set_column(place, column.name, values if kind.ordered else values.cast(words))
    return table.to_pandas()


def read_parquet(raw: bytes, encoding: str | None) -> Cells:
    return _cells(from_arrow(pyarrow.parquet.read_table(pa.BufferReader(raw))))


def read_feather(raw: bytes, encoding: str | None) -> Cells:
    return _cells(from_arrow(pyarrow.feather.read_table(pa.BufferReader(raw))))


def read_stata(raw: bytes, encoding: str | None) -> Cells:
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of labels that are only on some values, which is dealt with later.
        return _cells(frame, _stata_labels(raw, frame))


def _stata_labels(raw: bytes, frame: pd.DataFrame) -> dict[str, dict[float, str]]:
    """pandas applies a column's labels but does not tell them, and gives up on all columns if one repeats a label."""
    try:
        labelled = pd.read_stata(io.BytesIO(raw), columns=list(frame))
    except ValueError:
        halves = (frame.iloc[:, : frame.shape[1] // 2], frame.iloc[:, frame.shape[1] // 2 :])
        return {} if frame.shape[1] < 2 else _stata_labels(raw, halves[0]) | _stata_labels(raw, halves[1])
    return {
        str(name): {code: text for code, text in zip(frame[name], column, strict=True) if isinstance(text, str)}
        for name, column in labelled.select_dtypes("category").items()
    }


def read_by_readstat(reader: str, raw: bytes, encoding: str | None) -> Cells:
    """SPSS's own missing values become missing."""
    import pyreadstat

    frame, about = getattr(pyreadstat, reader)(io.BytesIO(raw), encoding=encoding)
    return _cells(frame, about.variable_value_labels)


def _cells(frame: pd.DataFrame, labels: dict[str, Any] | None = None) -> Cells:
    columns = [column for _, column in frame.items()]
    return Cells([*map(str, frame.columns)], columns, labels=labels or {}, marks_missing=True, index=frame.index)
