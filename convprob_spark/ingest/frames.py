"""The columns of a pandas or Polars frame, or of an Arrow table, as Arrow arrays. Neither library is imported."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import pyarrow as pa

from convprob_spark.ingest.objects import is_null


@dataclass(frozen=True)
class ObjectReader:
    """How to read a pandas column of mixed Python objects, one value at a time."""

    read: Callable[[Any], Any]
    kind: pa.DataType


def _text_of(value: object) -> str | None:
    if is_null(value) or (isinstance(value, float) and value != value):
        return None
    return value.isoformat() if isinstance(value, date) else str(value)


AS_TEXT = ObjectReader(_text_of, pa.string())


def library_of(data: object) -> str | None:
    """Which of pandas, polars and pyarrow the frame is from, or None if it is not a frame."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return "pyarrow"
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__ if kind.__name__ == "DataFrame"}
    return next((name for name in ("pandas", "polars") if name in libraries), None)


def column_names(data: Any) -> list[str]:
    return list(data.schema.names if library_of(data) == "pyarrow" else map(str, data.columns))


def frame_column(data: Any, position: int, objects: ObjectReader = AS_TEXT) -> pa.ChunkedArray:
    library = library_of(data)
    if library == "pandas":
        column = _from_pandas(data.iloc[:, position], objects)
    elif library == "polars":
        series = data.to_series(position)
        is_objects = str(series.dtype) == "Object"
        column = pa.array(map(objects.read, series), objects.kind) if is_objects else series.to_arrow()
    else:
        column = data.column(position)
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _from_pandas(series: Any, objects: ObjectReader) -> pa.Array | pa.ChunkedArray:
    """Arrow would make one type of True, 1 and b"1", and would take a datetime without a zone for UTC."""
    try:
        column = pa.array(series, from_pandas=True)
        if series.dtype != object or pa.types.is_string(column.type):
            return column
        is_uniform = len(set(map(type, series.dropna()))) <= 1 and not pa.types.is_timestamp(column.type)
        if objects is AS_TEXT and is_uniform:
            return column
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    return pa.array([objects.read(value) for value in series], objects.kind)
