"""Warnings about the conversion column: times that are too coarse, or are not there."""

from functools import partial

import numpy as np
import pyarrow as pa

from convprob_spark.durations import DAY
from convprob_spark.engine.table import Table
from convprob_spark.errors import quote
from convprob_spark.ingest.time_columns import TimeColumn
from convprob_spark.ingest.time_rules import NONE


def date_warnings(click: TimeColumn, conversion: TimeColumn) -> tuple[str, ...]:
    warning = (
        f"Column {quote(conversion.field.name)} has dates alone, so each conversion counts from the start of "
        "its day, or from its click. Delays are up to a day too short. Export the time of day too."
    )
    return (warning,) if conversion.form.grain == DAY != click.form.grain else ()


def untimed_row_warnings(counted: Table, column: TimeColumn) -> tuple[str, ...]:
    """``counted`` has the rows that meet the condition on conversions. This costs a pass."""
    untimed = counted.select({"time": column.field.name}).sum(partial(_count_none, column))
    warning = (
        f"{untimed or 0:,} rows meet --conversion-where and have nothing in column {quote(column.field.name)}, so "
        "they count as not converted. If they did convert, fill it in."
    )
    return (warning,) if untimed else ()


def _count_none(column: TimeColumn, batch: pa.RecordBatch) -> int:
    return int(np.count_nonzero(column.read(batch["time"])[0] == NONE))
