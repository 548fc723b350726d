"""Blocks as the rows of a DataFrame with one binary column, and the shape of the tree that adds up their sums."""

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from convprob_spark.backends.spark.blocks.stalls import unless_stalled
from convprob_spark.backends.spark.worker import frozen

SCHEMA = "block binary"
PIECE_BYTES = 8 << 20
"""A message of Spark Connect holds at most 128 MiB, and a row cannot span two. So a larger value goes in pieces."""


def packed(block: object) -> pa.Array:
    return pa.array([pickle.dumps(block, protocol=5)], pa.binary())


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    return (pickle.loads(cell.as_buffer()) for batch in batches for cell in batch["block"])


def compressed(batch: pa.RecordBatch) -> bytes:
    """Serialise a batch in a compressed form that any version of Arrow can read."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def compress(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return unless_stalled(pa.record_batch([pa.array([compressed(rows)], pa.binary())], ["block"]) for rows in batches)


def decompress(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the batches in the blocks that ``compressed`` made."""
    return (rows for batch in batches for cell in batch["block"] for rows in pa.ipc.open_stream(cell.as_buffer()))


def map_in_arrow(frame: DataFrame, function: Callable[[Any], Any], schema: T.StructType | str) -> DataFrame:
    """Spark's ``mapInArrow`` takes a dot in a column's name for a struct's field, so such columns travel renamed."""
    names = frame.columns
    if not any("." in name or "`" in name for name in names):
        return frame.mapInArrow(function, schema)
    return frame.toDF(*(f"c{j}" for j in range(len(names)))).mapInArrow(partial(_renamed, names, function), schema)


def _renamed(names: list[str], function: Callable[[Any], Any], batches: Iterable[pa.RecordBatch]) -> Any:
    return function(pa.RecordBatch.from_arrays(batch.columns, names) for batch in batches)


def map_to_blocks(frame: DataFrame, function: Callable[[Iterator[pa.RecordBatch]], Iterable[object]]) -> DataFrame:
    """The blocks that ``function`` makes from each partition's Arrow batches."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return unless_stalled(pa.record_batch([packed(block)], ["block"]) for block in function(iter(batches)))

    return map_in_arrow(frame, frozen(pack, frame.sparkSession), SCHEMA)


def collect_blocks(frame: DataFrame, function: Callable[[Iterator[pa.RecordBatch]], Iterable[object]]) -> Iterator[Any]:
    """Bring the blocks that ``function`` makes to this process, however large each is."""

    def in_pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for block in function(iter(batches)):
            whole = pickle.dumps(block, protocol=5)
            for start in range(0, len(whole), PIECE_BYTES):
                yield pa.record_batch([pa.array([whole[start : start + PIECE_BYTES]], pa.binary())], ["block"])

    rows = map_in_arrow(frame, frozen(in_pieces, frame.sparkSession), SCHEMA).collect()
    size, stream = sum(len(row[0]) for row in rows), io.BytesIO(b"".join(row[0] for row in rows))
    del rows
    while stream.tell() < size:
        yield pickle.load(stream)


_FAN_IN_BYTES = 256 << 20
_MAX_FAN_IN = 256


def fan_in(nbytes: int) -> int:
    """How many results of this size one node may receive."""
    return min(max(_FAN_IN_BYTES // max(nbytes, 1), 2), _MAX_FAN_IN)


def tree_depth(partitions: int, nbytes: int) -> int:
    """The shallowest tree in which no node receives too many results, or too many bytes.

    Every level past the first is a shuffle, which costs more than a small pass does.
    """
    depth = 1
    while fan_in(nbytes) ** depth < partitions:
        depth += 1
    return depth
