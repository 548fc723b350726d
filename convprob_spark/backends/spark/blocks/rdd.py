"""Blocks in a persisted RDD, added up with ``treeAggregate``."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import pyarrow as pa
from pyspark import RDD, Broadcast, SparkContext, StorageLevel, cloudpickle
from pyspark.sql import DataFrame

from convprob_spark.additive import add
from convprob_spark.backends.blocks import Blocks
from convprob_spark.backends.spark.blocks.arrow_rdd import arrow_rdd
from convprob_spark.backends.spark.blocks.packing import map_to_blocks, tree_depth
from convprob_spark.backends.spark.worker import after_imports, frozen

T = TypeVar("T")
S = TypeVar("S")

_INLINE_BYTES = 256 << 10
"""Functions that carry more than this are broadcast, not sent with each task."""


class _Shipped:
    """A function on its way to the executors, broadcast if it is large."""

    def __init__(self, context: SparkContext, function: Callable[..., Any]) -> None:
        payload = cloudpickle.dumps(function)
        self._payload = context.broadcast(payload) if len(payload) > _INLINE_BYTES else payload
        self._function: Callable[..., Any] | None = None

    def __call__(self, argument: Any) -> Any:
        if self._function is None:
            payload = self._payload
            self._function = pickle.loads(payload.value if isinstance(payload, Broadcast) else payload)
            after_imports()
        return self._function(argument)

    def release(self) -> None:
        if isinstance(self._payload, Broadcast):
            self._payload.destroy()
        self._payload = b""


class RddBlocks(Blocks[T]):
    def __init__(self, rdd: "RDD[T]", maker: _Shipped | None = None, keep: bool = True) -> None:
        # cache() would drop what does not fit in memory, and read the log again on every pass.
        # To the JVM a block is bytes already, so serialising it would only copy it on every pass.
        self._rdd = rdd.persist(StorageLevel.MEMORY_AND_DISK_DESER) if keep else rdd
        self._maker = maker

    @classmethod
    def from_frame(
        cls, frame: DataFrame, function: Callable[[Iterator[pa.RecordBatch]], Iterable[T]], keep: bool
    ) -> "RddBlocks[T]":
        if (batches := arrow_rdd(frame)) is not None:
            return cls(batches.mapPartitions(frozen(function, frame.sparkSession)), keep=keep)
        packed = map_to_blocks(frame, function).rdd
        return cls(packed.mapPartitions(lambda rows: (pickle.loads(row[0]) for row in rows)), keep=keep)

    @classmethod
    def from_tasks(
        cls, context: SparkContext, tasks: list[S], function: Callable[[S], Iterable[T]], keep: bool
    ) -> "RddBlocks[T]":
        """One partition for each task, holding the blocks that ``function`` makes for it."""
        return cls(context.parallelize(tasks, len(tasks)).flatMap(function), keep=keep)

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        shipped = _Shipped(self._rdd.context, function)
        nothing: Any = None
        depth = tree_depth(self._rdd.getNumPartitions(), nbytes)
        try:
            return self._rdd.treeAggregate(nothing, lambda total, block: add(total, shipped(block)), add, depth)
        finally:
            shipped.release()

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        # The broadcast lives as long as the blocks: a lost partition is made again from it.
        maker = _Shipped(self._rdd.context, function)
        return RddBlocks(self._rdd.mapPartitions(maker), maker, keep)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        return RddBlocks(self._rdd.flatMap(function).reduceByKey(add, partitions).values())

    def release(self) -> None:
        if self._rdd.is_cached:
            self._rdd.unpersist()
        if self._maker is not None:
            self._maker.release()
