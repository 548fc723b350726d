"""Functions on a DataFrame's Arrow batches, which run in Spark's Python workers."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from convprob_spark.backends.blocks import total_of
from convprob_spark.backends.spark.blocks.packing import map_in_arrow
from convprob_spark.backends.spark.worker import frozen
from convprob_spark.backends.table import BatchFunction, as_batch
from convprob_spark.events.columns.types import to_plain

ADDED = "_convprob_added"


def plain_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Cast batches to plain types. Spark labels instants with the session's zone, and may send large strings."""
    for batch in batches:
        arrays = [values if _is_left_alone(values.type) else to_plain(values) for values in batch.columns]
        yield pa.RecordBatch.from_arrays(arrays, batch.schema.names)


def _is_left_alone(kind: pa.DataType) -> bool:
    return bool(pa.types.is_nested(kind) or pa.types.is_dictionary(kind))


def chain(first: Callable[[Any], Iterable[Any]], second: Callable[[Any], Iterable[Any]], source: Any) -> Iterator[Any]:
    return iter(second(iter(first(source))))


def partition_total(function: Callable[[pa.RecordBatch], Any], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    yield total_of(map(function, batches))


def cut_between_keys(column: str, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Recut batches that are sorted by ``column``, so that no value of that column spans two batches."""
    held: list[pa.RecordBatch] = []
    for batch in filter(len, batches):
        keys = np.asarray(batch[column])
        if last_starts := int(np.searchsorted(keys, keys[-1])):
            yield as_batch(pa.Table.from_batches([*held, batch.slice(0, last_starts)]))
            held = []
        held.append(batch.slice(last_starts))
    if held:
        yield as_batch(pa.Table.from_batches(held))


def add_struct(frame: DataFrame, inputs: dict[str, Column], function: BatchFunction, added: T.StructType) -> DataFrame:
    """Adds the struct ``ADDED``, which ``function`` makes of each batch of the ``inputs``."""
    as_struct = frozen(partial(_as_struct, function), frame.sparkSession)
    return (add_by_udf if hasattr(F, "arrow_udf") else add_by_map)(frame, inputs, as_struct, added)


def _as_struct(function: BatchFunction, batch: pa.RecordBatch) -> pa.StructArray:
    result = function(next(plain_batches([batch])))
    return pa.StructArray.from_arrays(result.columns, result.schema.names)


def add_by_udf(frame: DataFrame, inputs: dict[str, Column], function: BatchFunction, added: T.StructType) -> DataFrame:
    """Add the struct with an Arrow UDF, so that only the inputs travel to Python."""
    aliases = list(inputs)

    def apply(*arrays: pa.Array) -> pa.Array:
        return function(pa.RecordBatch.from_arrays(list(arrays), aliases))

    return frame.withColumn(ADDED, F.arrow_udf(apply, added)(*inputs.values()))  # type: ignore[call-overload]


def add_by_map(frame: DataFrame, inputs: dict[str, Column], function: BatchFunction, added: T.StructType) -> DataFrame:
    """Add the struct with ``mapInArrow``, for Spark before 4.1. Every column then travels to Python and back."""

    def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            result = function(pa.RecordBatch.from_struct_array(batch.columns[-1]))
            yield pa.RecordBatch.from_arrays([*batch.columns[:-1], result], batch.schema.names)

    packed = frame.withColumn(ADDED, F.struct(*(value.alias(alias) for alias, value in inputs.items())))
    return map_in_arrow(packed, apply, T.StructType([*frame.schema.fields, T.StructField(ADDED, added)]))
