"""Read in-memory data: the columns of a pandas, Polars or Arrow frame, and single Python values.

Values become numbers and levels by the rules that ``covariates`` applies to columns. Neither pandas nor Polars is
imported.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from convprob_spark.errors import InputError, quote
from convprob_spark.events.columns.values import Level, level_of, number_of


def is_null(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # pandas is slow to import.


def as_number(value: Any) -> float:
    """Convert a value to a float: NaN if it is missing, and infinity if it is unusable."""
    if isinstance(value, str):
        return number_of(value)
    if is_null(value):
        return math.nan
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.inf
    except (OverflowError, ValueError):
        return math.inf


def as_level(value: object, name: str) -> Level:
    if is_null(value):
        return None
    if isinstance(value, bytes | bytearray):
        return level_of(value.hex().upper())
    if isinstance(value, str | int | float | Decimal | Real | np.bool_ | date) and not isinstance(value, datetime):
        return level_of(value)
    raise InputError(
        f"{quote(name)} holds a {type(value).__name__}, which names no level. Give text, a number, a boolean or a date."
    )


def as_entries(vector: Any, name: str) -> list[float] | None:
    """Return the entries of a sequence of numbers or of a ``pyspark.ml`` Vector, or None if it is missing."""
    if is_null(vector) or (isinstance(vector, float) and math.isnan(vector)):
        return None
    entries = vector.toArray() if hasattr(vector, "toArray") else vector
    if not isinstance(entries, list | tuple | np.ndarray):
        raise InputError(f"{quote(name)} holds a {type(vector).__name__}. Give the features as a list of numbers.")
    return [as_number(entry) for entry in entries]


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
    """Return "pandas", "polars" or "pyarrow" for a frame of that library, and otherwise None."""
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
    """Convert a Series to Arrow. Mixed Python objects are read one by one.

    Arrow's own conversion would force True, 1 and b"1" into one type, and would take a datetime without a zone for UTC.
    """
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
