"""A cohort table that gives the conversions up to each lag, where those at each lag are wanted."""

import numpy as np
import pyarrow as pa

from convprob_spark.design.values import numbers
from convprob_spark.engine.table import Table
from convprob_spark.ingest.event_reader import CONVERSION
from convprob_spark.ingest.hashing import HASH
from convprob_spark.ingest.keys import KEY, number_keys

COUNT = "count"
_MIN_RISES, _RISES_PER_FALL = 10, 50


def running_total_warnings(lags: Table) -> tuple[str, ...]:
    """``lags`` has each row's key, lag and count. This costs a pass."""
    rises, falls = lags.shuffle(HASH).sum(_count_steps) or (0, 0)
    if rises < _MIN_RISES + _RISES_PER_FALL * falls:
        return ()
    return (
        f"From one lag to the next, a cohort's conversions rise {rises:,} times and fall {falls:,} times, so "
        "--conversion-count seems to be a running total. If it is, the rates are far too high. Export the conversions "
        "at each lag, and not those up to it.",
    )


def _count_steps(batch: pa.RecordBatch) -> tuple[int, int]:
    key, lag, count = number_keys(batch[KEY]), numbers(batch[CONVERSION]), numbers(batch[COUNT])
    rows = np.flatnonzero(np.isfinite(lag) & np.isfinite(count))
    rows = rows[np.lexsort([count[rows], lag[rows], key[rows]])]
    steps = np.diff(count[rows])[(np.diff(key[rows]) == 0) & (np.diff(lag[rows]) > 0)]
    return int((steps > 0).sum()), int((steps < 0).sum())
