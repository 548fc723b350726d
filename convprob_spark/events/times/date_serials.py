"""A spreadsheet's serial dates, such as 45322.4: days since 30 December 1899, on the clock of the log's zone."""

from datetime import tzinfo

import numpy as np
import pyarrow as pa

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY
from convprob_spark.events.columns.notation import plain_numbers
from convprob_spark.events.columns.text import as_text, matching, only_where, trimmed
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.times.rules import NONE, NUMBER, UNREADABLE
from convprob_spark.events.times.zones import to_utc

_EPOCH, _YEAR_9999 = 25_569, 2_958_465
_FIRST, _LAST = 40_179, 51_136
"""The years 2010 to 2039. As seconds from the start of a log, they are three hours in the middle of its first day."""
_DECADE = 3653
"""Once a column is known to hold serial dates, one may lie this far outside those years."""
_MIN_TIMESTAMP = 1e8
"""A number of at least this size is a time since 1970, as in any other log."""
_MAX_STRAY_SHARE = 0.05


def count_serials(field: pa.Field, batch: pa.RecordBatch) -> tuple[int, int, int]:
    """Count the numbers that could be serial dates, the other small numbers, and the serials with a time of day."""
    text = trimmed(plain_numbers(as_text(batch["text"]), field))
    number = numbers(only_where(matching(text, f"^{NUMBER}$"), text))
    serials = number[(number >= _FIRST) & (number < _LAST)]
    small = (number > 0) & (number < _MIN_TIMESTAMP) & (np.floor(number) != _YEAR_9999) & (number != _EPOCH)
    return len(serials), int(small.sum()) - len(serials), int((serials % 1 > 0).sum())


def are_serials(counts: list[tuple[int, int, int]]) -> bool:
    """Decide from ``count_serials`` whether the columns hold serial dates, and hardly any other small number."""
    serials, others, _ = np.sum(counts, axis=0) if counts else (0, 0, 0)
    return bool(serials and others <= max(_MAX_STRAY_SHARE * serials, serials > 1))


def with_serials(number: Floats, moments: Floats, zone: tzinfo) -> Floats:
    """Return ``moments``, with each small ``number`` read again as a serial date."""
    rows = (number > 0) & (number < _MIN_TIMESTAMP)
    days = number[rows]
    wall_clock = np.rint((days - _EPOCH) * DAY * 1e3) * 1e3  # A spreadsheet keeps milliseconds.
    is_date = (days == _EPOCH) | ((days >= _FIRST - _DECADE) & (days < _LAST + _DECADE))
    moments = moments.copy()
    moments[rows] = np.select([np.floor(days) == _YEAR_9999, is_date], [NONE, to_utc(wall_clock, zone)], UNREADABLE)
    return moments
