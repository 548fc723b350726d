"""``--rejects``: the rows that a fit sets aside, as they came, each with its reason."""

from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.backends.table import Table, columns_of
from convprob_spark.errors import InputError, listing
from convprob_spark.events.blocks.raw import screen
from convprob_spark.events.columns.fields import BAD_LINE, is_taken
from convprob_spark.events.columns.raw import Columns
from convprob_spark.io.sources import Inputs
from convprob_spark.workflows.fit import open_clicks
from convprob_spark.workflows.options import FitOptions

REASON, LINE = "reject_reason", "reject_line"


def rejected_rows(inputs: Inputs, options: FitOptions) -> Table:
    schema = inputs.clicks.table.schema
    if taken := [name for name in (REASON, LINE) if is_taken(schema, name)]:
        raise InputError(f"The log already has {listing(taken)}, which --rejects would add. Rename or drop them.")
    if options.conversion_count is not None:
        raise InputError("--rejects writes single rows, and cohorts are set aside whole. Leave it out.")
    log, reason = open_clicks(inputs, options), pa.field(REASON, pa.string())
    judged = log.with_columns(partial(_reasons, log.columns, options.given_as_of()), pa.schema([reason]))
    fields = [*(field for field in schema if field.name != BAD_LINE), reason, pa.field(LINE, pa.string())]
    return judged.map(partial(map, _only_rejected), pa.schema(fields))


def _reasons(columns: Columns, as_of: int | None, events: pa.RecordBatch) -> pa.RecordBatch:
    reasons = np.full(events.num_rows, None)
    for fault, rows in screen(events, columns, as_of)[2].items():
        reasons[rows] = fault.reason
    return pa.record_batch([pa.array(reasons, pa.string())], [REASON])


def _only_rejected(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = columns_of(batch.filter(batch[REASON].is_valid()))
    line = columns.pop(BAD_LINE, pa.nulls(len(columns[REASON]), pa.string()))
    return pa.RecordBatch.from_pydict(columns | {LINE: line})
