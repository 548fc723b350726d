"""Refuse a log whose conversions or numeric click times can be parsed, but were probably misinterpreted."""

import re

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError
from convprob_spark.events.blocks.input_stats import InputStats, Span

_MAX_TIMED_SHARE, _MIN_ROWS = 0.95, 20
_MAX_LAG = 1000
"""Lags in days or hours seldom go beyond this, and delays in seconds seldom stay below it."""


def check_delay_unit(stats: InputStats, span: Span, window: float) -> None:
    """Refuse delays that defaulted to seconds, but are small enough to be days or hours."""
    longest, days = stats.longest_delay.micros / MICROS, (span.last - span.first) / (DAY * MICROS)
    if 0 < longest <= max(_MAX_LAG, days + 1) and days >= 1 and window >= DAY:
        raise InputError(
            f"The longest delay is {longest:g}, in a log of {days:,.0f} days, so the delays may be days or hours and "
            "not seconds. Pass --delay-unit d, h, m or s."
        )


def check_share_with_times(stats: InputStats) -> None:
    """Refuse a log in which nearly every click has a conversion, even one beyond the window or the as-of."""
    if stats.rows >= _MIN_ROWS and stats.timed_weight >= _MAX_TIMED_SHARE * stats.weight:
        raise InputError(
            f"{stats.timed_weight:,.0f} of the {stats.weight:,.0f} clicks have a conversion time or delay, so nearly "
            "all would count as converted. If only some are conversions, such as the deals that were won or the rows "
            "with an event flag, say which with --conversion-where. If the log lacks the clicks that did not convert, "
            "add them. If nearly all do convert, set --conversion-where to true. For a table of customers, pass "
            "--orders all.",
            reason="Nearly all the clicks have converted",
        )


_YEAR = 365 * DAY * MICROS
_SERIAL_DAYS = (36_526 * MICROS, 55_000 * MICROS)
"""A spreadsheet's serial numbers for the years 2000 to 2050, misread as seconds."""
_DATE = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_COMPACT = (
    # The date format, its regex, and the microseconds in the unit that is guessed for a number of that length.
    ("yyyyMMdd", rf"(19[7-9]|2[01]\d)\d{_DATE}", MICROS),
    ("yyyyMMddHH", rf"20\d\d{_DATE}([01]\d|2[0-3])", MICROS),
    ("yyyyMMddHHmm", rf"20\d\d{_DATE}([01]\d|2[0-3])[0-5]\d", 1000),
)


def check_compact_dates(span: Span) -> None:
    """Refuse numeric click times that could be dates, such as 20240131."""
    first, last = span.first, span.last
    for pattern, digits, unit in _COMPACT:
        if all(end % unit == 0 and re.fullmatch(digits, str(end // unit)) for end in (first, last)):
            raise InputError(
                f"The click times run from {first // unit} to {last // unit}, which could be dates or counts of "
                f"time. Pass --time-format {pattern}, or --time-unit {'s' if unit == MICROS else 'ms'}."
            )
    if _SERIAL_DAYS[0] <= first <= last <= min(first + 4000 * MICROS, _SERIAL_DAYS[1]):
        raise InputError(
            f"The click times run from {first / MICROS:.1f} to {last / MICROS:.1f}, which could be a spreadsheet's "
            "days or seconds. Pass --time-unit d, or --time-unit s."
        )


def check_span(span: Span, sample: Integers) -> None:
    """Detect milliseconds since the log's start that were misread as epoch seconds, and so span decades."""
    early, late = np.quantile(sample, [0.25, 0.75])
    if span.first < _YEAR < early and late - early > 2 * _YEAR:
        raise InputError(
            f"The click times start near 0, and as seconds they would span {(span.last - span.first) / _YEAR:.0f} "
            "years, so their unit cannot be told. Pass --time-unit, for example ms."
        )
