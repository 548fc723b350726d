"""Shuffling and sorting rows in memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Integers
from convprob_spark.backends.local.workers import Workers
from convprob_spark.backends.table import as_batch

_BUCKETS = 4096
_PART_ROWS = 250_000


def shuffled(
    workers: Workers, runs: Iterable[list[pa.RecordBatch]], column: str
) -> Iterator[Callable[[], list[pa.RecordBatch]]]:
    """Shuffle the rows into parts of one batch each. Rows with equal values in ``column`` are in one part."""
    pieces = list(workers.map(partial(_by_bucket, column), runs))
    count = min(-(-sum(batch.num_rows for batch, _ in pieces) // _PART_ROWS), _BUCKETS)

    edges = np.arange(count + 1) * _BUCKETS // max(count, 1)
    parts: list[list[pa.RecordBatch]] = [[] for _ in range(count)]
    while pieces:  # Each part gets a copy of its rows, so that its memory is freed as soon as it has been read.
        batch, starts = pieces.pop()
        for part, first, until in zip(parts, starts[edges[:-1]], starts[edges[1:]], strict=True):
            part.insert(0, batch if count == 1 else _copy(batch[first:until]))

    def gather(index: int) -> list[pa.RecordBatch]:
        slices, parts[index] = parts[index], []
        return [as_batch(pa.Table.from_batches(slices))]

    return (partial(gather, index) for index in range(count))


def _copy(batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.concat_arrays([column]) for column in batch.columns], schema=batch.schema)


def _by_bucket(column: str, run: list[pa.RecordBatch]) -> tuple[pa.RecordBatch, Integers]:
    """The rows in the order of their buckets, and where each bucket starts."""
    batch = as_batch(pa.Table.from_batches(run))
    bucket = (np.asarray(batch[column]) % _BUCKETS).astype(np.uint16)
    starts = np.append(0, np.cumsum(np.bincount(bucket, minlength=_BUCKETS))).astype(np.int32)
    return batch.take(np.argsort(bucket, kind="stable")), starts


def sorted_rows(rows: pa.Table, columns: Sequence[str]) -> pa.Table:
    """Sort the rows as Spark does: nulls come first, and NaN after all the numbers."""
    keys = [key for name in columns for key in (pc.is_valid(rows[name]), rows[name])]
    names = list(map(str, range(len(keys))))
    return rows.take(pc.sort_indices(pa.table(keys, names), [(name, "ascending") for name in names]))
