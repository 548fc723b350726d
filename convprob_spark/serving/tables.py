"""An Arrow table or a pandas frame as the batches that Spark would send: see ``Columns.aliases``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.design.columns import VECTOR, Columns
from convprob_spark.design.names import position
from convprob_spark.errors import InputError, quote
from convprob_spark.serving.objects import as_entries, as_level, as_number

_VECTOR_FIELDS = ["type", "size", "indices", "values"]
_DOUBLES = pa.list_(pa.float64())


def covariate_table(data: Any, columns: Columns, features: str | None) -> pa.Table:
    is_arrow = isinstance(data, pa.Table | pa.RecordBatch)
    if not is_arrow and not (hasattr(data, "iloc") and hasattr(data, "columns")):
        raise InputError(
            f"predict_batch takes an Arrow table or a pandas frame, not a {type(data).__name__}. Convert it first."
        )
    names = data.schema.names if is_arrow else list(map(str, data.columns))

    def take(name: str, read: Callable[[Any], Any], kind: pa.DataType) -> pa.ChunkedArray:
        j = position(names, name, "predict_batch", "the data")
        column = data.column(j) if is_arrow else _from_pandas(data.iloc[:, j], read, kind)
        return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])

    selected = {"row": pa.nulls(len(data))}  # A model without covariates still scores every row.
    for alias, name in columns.aliases().items():
        if name in columns.numeric:
            selected[alias] = _numbers(take(name, as_number, pa.float64()), name)
        else:
            selected[alias] = _levels(take(name, partial(as_level, name=name), pa.string()), name)
    if features is not None:
        selected[VECTOR] = _vectors(take(features, partial(as_entries, name=features), _DOUBLES), features)
    return pa.table(selected)


def _from_pandas(series: Any, read: Callable[[Any], Any], kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """Objects go one by one unless they are all text: Arrow would make one type of True, 1 and b"1", or refuse."""
    try:
        column = pa.array(series, from_pandas=True)
        if series.dtype != object or pa.types.is_string(column.type):
            return column
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    return pa.array([read(value) for value in series], kind)


def _is_plain(kind: pa.DataType) -> bool:
    checks = pa.types.is_integer, pa.types.is_boolean, pa.types.is_string, pa.types.is_large_string
    return kind in (pa.float32(), pa.float64()) or any(check(kind) for check in checks)


def _numbers(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    kind = column.type
    if _is_plain(kind):
        return column
    if pa.types.is_dictionary(kind):
        return _numbers(column.cast(kind.value_type), name)
    if pa.types.is_decimal(kind) or pa.types.is_null(kind) or pa.types.is_float16(kind):
        return column.cast(pa.float64())
    if str(kind) == "string_view":
        return column.cast(pa.large_string())
    raise _wrong_type(name, kind, "Give numbers, or text that spells them.")


def _levels(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    kind = column.type
    if _is_plain(kind.value_type if pa.types.is_dictionary(kind) else kind) or pa.types.is_decimal(kind):
        return column
    if pa.types.is_dictionary(kind):
        return _levels(column.cast(kind.value_type), name)
    if pa.types.is_date(kind) or pa.types.is_null(kind) or str(kind) == "string_view":
        return column.cast(pa.large_string())
    if "binary" in str(kind) and not pa.types.is_nested(kind):
        return pa.chunked_array([[as_level(value, name) for value in column.to_pylist()]], pa.string())
    raise _wrong_type(name, kind, "Give text, numbers, booleans or dates.")


def _vectors(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray | pa.Array:
    """As Spark stores a Vector. A column that is stored so already, as in its Parquet files, stays as it is."""
    if pa.types.is_struct(column.type) and [field.name for field in column.type] == _VECTOR_FIELDS:
        return column
    try:
        values = column.cast(_DOUBLES).combine_chunks()
    except pa.ArrowException as error:
        raise _wrong_type(name, column.type, "Give the features as lists of numbers.") from error
    rows = len(values)
    fields = [pa.array(np.ones(rows, np.int8)), pa.nulls(rows, pa.int32()), pa.nulls(rows, pa.list_(pa.int32()))]
    return pa.StructArray.from_arrays([*fields, values], _VECTOR_FIELDS, mask=pc.is_null(values))


def _wrong_type(name: str, kind: pa.DataType, remedy: str) -> InputError:
    return InputError(f"predict_batch: column {quote(name)} is of type {str(kind)[:60]}. {remedy}")
