"""``score --clicks-from --clicks-until``: the clicks of a range of time."""

from functools import partial

import pyarrow as pa

from convprob_spark.backends.table import ROWS, Table, TimeRange, Totals
from convprob_spark.errors import InputError
from convprob_spark.events.columns.fields import find, is_taken
from convprob_spark.events.columns.types import INSTANT
from convprob_spark.events.reader import whole_micros
from convprob_spark.events.spec import LogSpec, TimeSpec
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.date_detection import detect_forms

CLICKED_AT = "p_click_time"
"""The added column that holds the click time as a timestamp. Ranges of a Delta table are replaced by it."""


def parse_range(first: str | None, until: str | None, spec: TimeSpec) -> TimeRange | None:
    if first is None and until is None:
        return None
    if first is None or until is None:
        raise InputError("--clicks-from and --clicks-until go together. Give both, or neither.")
    times = TimeRange(CLICKED_AT, spec.parse_moment(first, "--clicks-from"), spec.parse_moment(until, "--clicks-until"))
    if times.first >= times.until:
        raise InputError("--clicks-from is not before --clicks-until. The range holds the first and not the second.")
    return times


def with_click_times(clicks: Table, spec: LogSpec, column: TimeColumn | None) -> tuple[Table, tuple[str, ...]]:
    """The rows with ``CLICKED_AT``, and a warning if some rows are in no range.

    ``column`` is the click time's column, if the caller has already opened it.
    """
    if is_taken(clicks.schema, CLICKED_AT):
        raise InputError(f'The data already has "{CLICKED_AT}", which scoring would add. Rename or drop it.')
    if column is None:
        field = find(clicks.schema, spec.click_time, "The model's --click-time")
        column = TimeColumn(field, spec.times, "--click-time", detect_forms([(clicks, field)], spec.times)[0])
    if column.field.type == INSTANT:  # Left as it is, the column lets Spark skip files.
        timed = clicks.select({name: name for name in clicks.schema.names} | {CLICKED_AT: column.field.name})
    else:
        added = pa.schema([(CLICKED_AT, INSTANT)])
        timed = clicks.with_columns({"click": column.field.name}, partial(_click_times, column), added)
    counts = timed.totals(Totals(counted=(CLICKED_AT,)))
    untimed = counts[ROWS] - counts[CLICKED_AT]
    warning = (
        f"{untimed:,} rows of the input are in no range, and were left out: the click time is missing or unreadable."
    )
    return timed, (warning,) if untimed else ()


def _click_times(column: TimeColumn, batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.record_batch([whole_micros(column.read(batch["click"])[0]).cast(INSTANT)], [CLICKED_AT])
