"""Blocks as the rows of a DataFrame with one binary column."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame

from convprob_spark.backends.spark.worker import drop_archive_importers

SCHEMA = "block binary"


def packed(block: object) -> pa.Array:
    return pa.array([pickle.dumps(block, protocol=5)], pa.binary())


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (pickle.loads(cell.as_buffer()) for batch in batches for cell in batch["block"])


def map_to_blocks(frame: DataFrame, function: Callable[[Iterator[pa.RecordBatch]], Iterable[object]]) -> DataFrame:
    """The blocks that ``function`` makes from each partition's Arrow batches."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for block in function(iter(batches)):
            yield pa.record_batch([packed(block)], ["block"])

    return frame.mapInArrow(frozen(pack), SCHEMA)


def frozen(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function, pickled once.

    Connect pickles it anew for each request, and finds a cached DataFrame by comparing the bytes. Those would change
    as soon as an object in it filled a cached property.
    """
    return partial(_thaw, cloudpickle.dumps(function))


def _thaw(payload: bytes, argument: Any) -> Any:
    function = pickle.loads(payload)
    drop_archive_importers()
    return function(argument)
