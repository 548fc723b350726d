"""One table from the nowcasts of several horizons."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

import pyarrow as pa

from convprob_spark.backends.table import Table, columns_of, map_batches
from convprob_spark.nowcast.columns import HORIZON

_SECONDS = "_convprob_horizon"


def stack_horizons(tables: Sequence[Table], horizons: Mapping[float, str], keys: Sequence[str]) -> Table:
    """``tables`` has one for each of the ``horizons``, from the shortest. The rows are sorted by key and horizon."""
    names = tables[-1].schema.names
    labelled = [
        map_batches(table, partial(_with_horizon, names, *pair))
        for table, pair in zip(tables, horizons.items(), strict=True)
    ]
    rows = reduce(lambda one, other: one.union(other), labelled).sort([*keys, _SECONDS])
    return rows.select({name: name for name in (*names, HORIZON)})


def _with_horizon(names: list[str], seconds: float, text: str, batch: pa.RecordBatch) -> pa.RecordBatch:
    """A short horizon may have seen none of the refunds that a model does not know of, and so lack their columns."""
    own, rows = columns_of(batch), batch.num_rows
    arrays = {name: own[name] if name in own else pa.repeat(0.0, rows) for name in names}
    return pa.RecordBatch.from_pydict(arrays | {HORIZON: pa.repeat(text, rows), _SECONDS: pa.repeat(seconds, rows)})
