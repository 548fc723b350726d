"""The engine that suits a session."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from convprob_spark.engine import Blocks
from convprob_spark.engine.block_cache import BlockCache
from convprob_spark.engine.connect import FrameBlocks
from convprob_spark.engine.rdd import RddBlocks
from convprob_spark.sessions import is_connect

T = TypeVar("T")


def blocks_of(
    frame: DataFrame, function: Callable[[Iterator[pa.RecordBatch]], Iterable[T]], cache: BlockCache
) -> Blocks[T]:
    """The blocks that ``function`` makes from each partition's Arrow batches, kept until released."""
    if is_connect(frame.sparkSession):
        return FrameBlocks(frame, function, cache, keep=True, partitions=None)
    return RddBlocks.from_frame(frame, function)


def spread(spark: SparkSession, items: list[T]) -> Blocks[T]:
    """Each item as the one block of a partition. There is nothing to release."""
    if not is_connect(spark):
        return RddBlocks(spark.sparkContext.parallelize(items, len(items)), keep=False)

    def pick(batches: Iterator[pa.RecordBatch]) -> Iterator[T]:
        return (items[index] for batch in batches for index in batch["id"].to_pylist())

    return FrameBlocks(spark.range(0, len(items), 1, len(items)), pick, BlockCache(), keep=False, partitions=len(items))
