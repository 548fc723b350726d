"""The rules for times, written once for Spark columns and for NumPy arrays.

A moment or a delay is a float of microseconds, which is exact until the year 2255. Two infinities stand
for "there is none" and "it cannot be read", so that no rule meets a null or a NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from convprob_spark.durations import DAY, MICROS

Values: TypeAlias = Any
"""A Spark Column or a NumPy array."""

NONE, UNREADABLE = math.inf, -math.inf
EARLIEST, LATEST = -1.0 * DAY * MICROS, 7_258_118_400.0 * MICROS  # 1970 in any zone, and 2200.
NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
MICROS_IN = {"ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "m": 6e7, "h": 3.6e9, "d": 8.64e10}
MIN_MILLISECONDS = 1e11
"""As seconds this is the year 5138, and as milliseconds 1973."""

_YEAR_9999 = 253_370_678_400.0 * MICROS
_LAST_DAYS = (253_402_128_000.0 * MICROS, 253_402_387_200.0 * MICROS)
"""9999-12-31, in any zone."""
_NOT_A_TIME = -(2.0**63)
"""The integer behind NumPy's NaT."""
_QUARTER_HOUR = 900.0 * MICROS


@dataclass(frozen=True)
class Operations:
    where: Callable[[Values, Values, Values], Values]
    round: Callable[[Values], Values]


NUMPY = Operations(np.where, np.rint)


def moment_of_number(number: Values, unit: str | None, ops: Operations) -> Values:
    """``number`` is -1 where it is missing. Without a unit, each number's size tells its unit."""
    scale = MICROS_IN[unit] if unit else None
    if scale is None:
        finer = ops.where(number < 1e14, 1e3, ops.where(number < 1e17, 1.0, 1e-3))
        scale = ops.where(number < MIN_MILLISECONDS, 1e6, finer)
    usable = (number >= 0) & (number * scale < LATEST)
    none = (number == -1) | (number == _NOT_A_TIME)
    for name in [unit] if unit else ["s", "ms"]:
        none = none | ((number >= _LAST_DAYS[0] / MICROS_IN[name]) & (number <= _LAST_DAYS[1] / MICROS_IN[name]))
    return ops.where(none, NONE, ops.where(usable, ops.round(number * scale), UNREADABLE))


def delay_of_number(number: Values, unit: str, ops: Operations) -> Values:
    micros = ops.round(number * MICROS_IN[unit])
    none = (number == -1) | (number == _NOT_A_TIME)
    return ops.where(none, NONE, ops.where((micros > -LATEST) & (micros < LATEST), micros, UNREADABLE))


def click_of_moment(moment: Values, ops: Operations) -> Values:
    return ops.where((moment == NONE) | ((moment >= EARLIEST) & (moment < LATEST)), moment, UNREADABLE)


def delay_of_moment(click: Values, moment: Values, ops: Operations) -> Values:
    """The delay of a conversion at ``moment``. Placeholders such as 0, 1970-01-01 and 9999-12-31 mean none."""
    long_ago = (moment > UNREADABLE) & (moment < -EARLIEST) & (click > 365.0 * DAY * MICROS)
    a_midnight = (moment < EARLIEST) | (ops.round(moment / _QUARTER_HOUR) * _QUARTER_HOUR == moment)  # Somewhere.
    far_off = (moment >= _YEAR_9999) | ((moment >= LATEST) & a_midnight)
    none = far_off | ((moment == 0) & (click > 0)) | (long_ago & a_midnight)
    # Without a usable click there is no delay, but the row must still count as a lost conversion.
    delay = ops.where((click > UNREADABLE) & (click < NONE), moment - click, 0.0)
    return ops.where(none, NONE, ops.where((moment >= EARLIEST) & (moment < LATEST), delay, UNREADABLE))
