"""A hash that tells each event from the others, whatever their order. A backtest splits the clicks by it."""

from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark import kernels
from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.events.blocks.fingerprint import row_keys
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.columns.raw import Columns

_IDENTITY = "identity"


def with_identities(events: Table, columns: Columns) -> Table:
    hashed = map_batches(events, partial(_hash_values, columns))
    return map_batches(hashed.shuffle(_IDENTITY), _number_copies)


def _hash_values(columns: Columns, batch: pa.RecordBatch) -> pa.RecordBatch:
    block, usable, _ = screen(batch, columns, None)
    keys = row_keys(block.click, block.delay, block.weight, block.covariates)
    kernels.mix_column(usable.astype(np.float64), keys)
    return pa.RecordBatch.from_pydict(columns_of(batch) | {_IDENTITY: pa.array(keys.view(np.int64))})


def _number_copies(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Copies of an event are alike, so it does not matter which of them gets which number."""
    keys = np.array(batch[_IDENTITY]).view(np.uint64)
    order, copy = np.argsort(keys), np.empty(len(keys))
    copy[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    kernels.mix_column(copy, keys)
    return pa.RecordBatch.from_pydict(columns_of(batch) | {_IDENTITY: pa.array(keys.view(np.int64))})
