"""Escape text so that a spreadsheet shows it, and does not run it as a formula."""

import re

import pyarrow as pa

from convprob_spark.backends.table import Table, map_batches
from convprob_spark.events.times.rules import NUMBER

# Where a cell may start: many locales split a CSV line at semicolons, and some readers at any tab or line break.
_FORMULA = re.compile(rf"""(^|[;\t\r\n])(?!{NUMBER}$)(?=[\s"]*[-=+@＝＋－＠])""")


def without_formulas(table: Table) -> Table:
    """Put an apostrophe before any heading or text that would start a formula. Plain numbers are unchanged."""
    return map_batches(table, _escape_batch)


def _escape_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    arrays = [
        pa.array([text and _escape(text) for text in values.to_pylist()], pa.string())
        if values.type == pa.string()
        else values
        for values in batch.columns
    ]
    return pa.RecordBatch.from_arrays(arrays, list(map(_escape, batch.schema.names)))


def _escape(text: str) -> str:
    return _FORMULA.sub(r"\1'", text)
