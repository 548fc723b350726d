"""Keep only the clicks after a moment. Whole files and row groups are skipped where their statistics allow it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.backends.table import Skipped, Table
from convprob_spark.durations import DAY, MICROS
from convprob_spark.events.columns.fields import NANOS, find, note
from convprob_spark.events.columns.types import INSTANT, WALL_CLOCK
from convprob_spark.events.spec import LogSpec
from convprob_spark.events.times.rules import MICROS_IN, MIN_MILLISECONDS

_UNITS = {"s": 0, "ms": MIN_MILLISECONDS, "us": 1e14, "ns": 1e17}
"""The least number that is taken to be in each unit, if none is given."""


def without_earlier(clicks: Table, spec: LogSpec) -> Table:
    """Leave out some of the rows up to ``spec.after``, where that is cheaper than reading them. Text is always read."""
    assert spec.after is not None
    field, times = find(clicks.schema, spec.click_time, "--click-time"), spec.times
    local = spec.after - DAY * MICROS  # This is earlier in any time zone.
    if field.name not in clicks.schema.names or spec.conversion_count is not None:
        return clicks
    if field.type in (INSTANT, WALL_CLOCK):
        ranges = [(0.0, spec.after if field.type == INSTANT else local)]
    elif field.type == pa.date32():
        ranges = [(0.0, local // (DAY * MICROS))]
    elif not (pa.types.is_integer(field.type) or field.type == pa.float64()) or times.format is not None:
        return clicks
    elif note(field, NANOS):
        ranges = [(0.0, local * 1000)]
    else:
        units = {times.unit: 0} if times.unit else _UNITS
        ranges = [(least, np.floor(spec.after / MICROS_IN[unit] * (1 - 1e-12))) for unit, least in units.items()]
    return clicks.skipping(Skipped(field, tuple((int(low), int(high)) for low, high in ranges if low < high)))


def later_events(after: int, events: pa.RecordBatch) -> pa.RecordBatch:
    """A row without a click time stays, to be set aside."""
    is_later = pc.greater(events["click"], after).fill_null(True)
    return events if pc.all(is_later).as_py() else events.filter(is_later)
