"""Click times that are numbers, and whose unit their size does not tell after all."""

import re

import numpy as np

from convprob_spark.arrays import Integers
from convprob_spark.design.input_stats import Span
from convprob_spark.durations import DAY, MICROS
from convprob_spark.errors import InputError

_YEAR = 365 * DAY * MICROS
_SERIAL_DAYS = (36_526 * MICROS, 55_000 * MICROS)
"""The years 2000 to 2050 as a spreadsheet numbers their days, when those are taken for seconds."""
_DATE = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_COMPACT = (
    # The pattern, its digits, and the microseconds in the unit that so many digits were taken for.
    ("yyyyMMdd", rf"(19[7-9]|2[01]\d)\d{_DATE}", MICROS),
    ("yyyyMMddHH", rf"20\d\d{_DATE}([01]\d|2[0-3])", MICROS),
    ("yyyyMMddHHmm", rf"20\d\d{_DATE}([01]\d|2[0-3])[0-5]\d", 1000),
)


def check_compact_dates(span: Span) -> None:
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
    """Milliseconds from the start of a log are as large as seconds since 1970, and would spread it over decades."""
    early, late = np.quantile(sample, [0.25, 0.75])
    if span.first < _YEAR < early and late - early > 2 * _YEAR:
        raise InputError(
            f"The click times start near 0, and as seconds they would span {(span.last - span.first) / _YEAR:.0f} "
            "years, so their unit cannot be told. Pass --time-unit, for example ms."
        )
