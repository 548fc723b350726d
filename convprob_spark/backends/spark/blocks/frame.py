"""Blocks in a DataFrame, added up with ``mapInArrow``: the engine for Spark Connect, which has no RDDs."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar, cast

import pyarrow as pa
from pyspark.sql import DataFrame

from convprob_spark.backends.blocks import Blocks, total_of, totals_by_key
from convprob_spark.backends.spark.batches import chain
from convprob_spark.backends.spark.blocks.cache import BlockCache
from convprob_spark.backends.spark.blocks.packing import (
    SCHEMA,
    collect_blocks,
    fan_in,
    map_in_arrow,
    map_to_blocks,
    packed,
    unpack,
)
from convprob_spark.backends.spark.worker import frozen

T = TypeVar("T")
S = TypeVar("S")

Maker = Callable[[Iterator[pa.RecordBatch]], Iterable[T]]

_FIRST_MERGERS = 4
"""How many tasks add up the sums while the number of partitions is unknown. Each starts Python, even for no rows."""
_Partial = tuple[Any, int]
"""A partial sum, and the number of partitions that it covers."""


class FrameBlocks(Blocks[T]):
    """The blocks that ``make`` yields from each partition of ``frame``."""

    def __init__(self, frame: DataFrame, make: Maker[T], cache: BlockCache, keep: bool, partitions: int | None) -> None:
        """``partitions`` is None until a pass has counted them: Connect does not tell."""
        self._frame, self._make, self._cache, self._to_keep, self._partitions = frame, make, cache, keep, partitions
        self._free: Callable[[], object] | None = None

    def _source(self) -> tuple[DataFrame, Maker[T]]:
        if self._to_keep:
            self._to_keep = False
            if kept := self._cache.keep(map_to_blocks(self._frame, self._make)):
                (self._frame, self._free), self._make = kept, unpack
        return self._frame, self._make

    def sum(self, function: Callable[[T], S], nbytes: int = 0) -> S:
        frame, make = self._source()
        step: Maker[_Partial] = partial(_sum_partition, make, function)
        most = fan_in(nbytes)
        count = most * min(most, _FIRST_MERGERS) if self._partitions is None else self._partitions
        while count > most:
            count = -(-count // most)
            frame, step = map_to_blocks(frame, step).repartition(count), _merge
        total, self._partitions = total_of(collect_blocks(frame, step)) or (None, 0)
        return cast(S, total)

    def derive(self, function: Callable[[Iterator[T]], Iterable[S]], keep: bool = True) -> Blocks[S]:
        frame, make = self._source()
        return FrameBlocks(frame, partial(chain, make, function), self._cache, keep, self._partitions)

    def regroup(self, function: Callable[[T], Iterable[tuple[int, S]]], partitions: int | None = None) -> Blocks[S]:
        frame, make = self._source()
        # Keys are hashed here, so spare partitions make it likely that each gets its own.
        count = 4 * partitions if partitions else max(self._partitions or 0, 2)
        keyed = map_in_arrow(frame, frozen(partial(_keyed, make, function), frame.sparkSession), f"key long, {SCHEMA}")
        return FrameBlocks(keyed.repartition(count, "key"), _by_key, self._cache, True, count)

    def release(self) -> None:
        self._to_keep = False
        if self._free is not None:
            self._free()
            self._free = None


def _sum_partition(make: Maker[T], function: Callable[[T], Any], batches: Iterator[Any]) -> Iterator[_Partial]:
    yield total_of(map(function, make(batches))), 1


def _merge(batches: Iterator[pa.RecordBatch]) -> Iterator[_Partial]:
    yield total_of(unpack(batches)) or (None, 0)


def _keyed(
    make: Maker[T], function: Callable[[T], Iterable[tuple[int, Any]]], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for block in make(iter(batches)):
        for key, value in function(block):
            yield pa.record_batch([pa.array([key], pa.int64()), packed(value)], ["key", "block"])


def _by_key(batches: Iterator[pa.RecordBatch]) -> Iterable[Any]:
    pairs = (pair for batch in batches for pair in zip(batch["key"].to_pylist(), unpack([batch]), strict=True))
    return totals_by_key(pairs).values()
