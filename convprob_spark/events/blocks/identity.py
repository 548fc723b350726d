"""A hash that identifies each event, whatever the order of the rows. A backtest splits the clicks by it."""

import zlib
from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark import kernels
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.columns.raw import Columns

_IDENTITY = "identity"


def with_identities(events: Table, columns: Columns) -> Table:
    hashed = map_batches(events, partial(_hash_values, columns))
    return map_batches(hashed.shuffle(_IDENTITY), _number_copies)


def _hash_values(columns: Columns, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Hash each row. The hash depends on the levels' names, and not on the types in which they were stored."""
    block, usable, _ = screen(batch, columns, None)
    keys, weight = np.zeros(len(usable), np.uint64), [] if block.weight is None else [block.weight]
    levels = (
        np.array([zlib.crc32((level or "").encode()) for level in column.levels()]).take(column.indices)
        for column in block.covariates.categories
    )
    for column in (block.click, block.delay, *block.covariates.values, *levels, *weight, usable):
        kernels.mix_column(column.astype(np.float64), keys)
    return pa.RecordBatch.from_pydict(columns_of(batch) | {_IDENTITY: pa.array(keys.view(np.int64))})


def _number_copies(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Give identical events different hashes. They are interchangeable, so their order does not matter."""
    keys = np.array(batch[_IDENTITY]).view(np.uint64)
    order, copy = np.argsort(keys), np.empty(len(keys))
    copy[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    kernels.mix_column(copy, keys)
    return pa.RecordBatch.from_pydict(columns_of(batch) | {_IDENTITY: pa.array(keys.view(np.int64))})
