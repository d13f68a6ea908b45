"""Cells from the formats whose columns have types: Parquet, Feather, Stata, SPSS and SAS."""

import io
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet

from torchprobit.data.caught_warnings import caught_warnings
from torchprobit.data.reading.cells import Cells
from torchprobit.data.reading.sizes import FIRST_ROWS, require_room_for_rows
from torchprobit.data.values.order import common_order


def from_arrow(table: pa.Table) -> pd.DataFrame:
    is_pandas = table.schema.pandas_metadata is not None
    for place, column in enumerate(table.schema):
        if pa.types.is_dictionary(column.type):
            table = table.set_column(place, column.name, one_dictionary(table[place].chunks, column.type, is_pandas))
    return table.to_pandas()


def one_dictionary(parts: list[pa.Array], kind: pa.DataType, is_pandas: bool) -> pa.ChunkedArray:
    """Dictionary arrays as one, with the order of categories that all of them imply; or as plain values if none does.

    Outside pandas, an unordered dictionary is a way to store text, and its order is that of chance.
    """
    plain = pa.large_string() if pa.types.is_string_view(kind.value_type) else kind.value_type
    dictionaries = [part.dictionary.cast(plain) for part in parts]
    order = common_order([each.to_pylist() for each in dictionaries]) if kind.ordered or is_pandas else None
    pairs = list(zip(dictionaries, parts, strict=True))
    if order is None:
        return pa.chunked_array([each_part.take(part.indices) for each_part, part in pairs], plain)
    common = pa.array(order, plain)
    codes = [pc.index_in(each_part, common).take(part.indices) for each_part, part in pairs]
    arrays = [pa.DictionaryArray.from_arrays(each_part, common, ordered=kind.ordered) for each_part in codes]
    return pa.chunked_array(arrays, pa.dictionary(pa.int32(), plain, kind.ordered))


def read_parquet(raw: bytes, encoding: str | None) -> Cells:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
    require_room_for_rows(next(file.iter_batches(FIRST_ROWS), None), file.metadata.num_rows)
    return _cells(from_arrow(file.read()))


def read_feather(raw: bytes, encoding: str | None) -> Cells:
    if raw.startswith(b"ARROW1") and (file := pa.ipc.open_file(raw)).num_record_batches:
        first = file.get_batch(0)
        require_room_for_rows(first, len(first) * (file.num_record_batches - 1))
    return _cells(from_arrow(pyarrow.feather.read_table(pa.BufferReader(raw))))


def read_stata(raw: bytes, encoding: str | None) -> Cells:
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    with caught_warnings("ignore"):  # Of labels that are only on some values, which is dealt with later.
        return _cells(frame, _stata_labels(raw, frame))


def _stata_labels(raw: bytes, frame: pd.DataFrame) -> dict[str, dict[float, str]]:
    """pandas applies a column's labels but does not tell them, and gives up on all columns if one repeats a label."""
    try:
        labelled = pd.read_stata(io.BytesIO(raw), columns=list(frame))
    except ValueError:
        if frame.shape[1] == 1:
            return {str(frame.columns[0]): dict.fromkeys(frame.iloc[:, 0].dropna(), "one of labels that repeat")}
        halves = (frame.iloc[:, : frame.shape[1] // 2], frame.iloc[:, frame.shape[1] // 2 :])
        return _stata_labels(raw, halves[0]) | _stata_labels(raw, halves[1])
    return {
        str(name): {code: text for code, text in zip(frame[name], column, strict=True) if isinstance(text, str)}
        for name, column in labelled.select_dtypes("category").items()
    }


def read_by_readstat(reader: str, raw: bytes, encoding: str | None) -> Cells:
    """Read an SPSS or SAS file. Values that SPSS declares missing become missing."""
    import pyreadstat

    frame, about = getattr(pyreadstat, reader)(io.BytesIO(raw), encoding=encoding)
    return _cells(frame, about.variable_value_labels)


def _cells(frame: pd.DataFrame, labels: dict[str, Any] | None = None) -> Cells:
    columns = [column for _, column in frame.items()]
    return Cells([*map(str, frame.columns)], columns, labels=labels or {}, marks_missing=True, index=frame.index)
