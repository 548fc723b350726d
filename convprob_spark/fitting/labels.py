"""Conversion columns that can be read, and yet cannot mean what they were taken for."""

from convprob_spark.design.input_stats import InputStats, Span
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError

_MAX_TIMED_SHARE, _MIN_ROWS = 0.95, 20
_MAX_LAG = 1000
"""Lags in days or hours seldom go beyond this, and delays in seconds seldom stay below it."""


def check_delay_unit(stats: InputStats, span: Span, window: float) -> None:
    """Refuse delays that were taken for seconds by default, and are as small as days or hours would be."""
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
            "add them. If nearly all do convert, set --conversion-where to true.",
            reason="Nearly all the clicks have converted",
        )
