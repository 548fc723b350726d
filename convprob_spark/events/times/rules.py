"""What a number means as a moment or a delay, and which moments are placeholders for "no conversion".

A moment or a delay is a float of microseconds, which is exact until the year 2255. Two infinities stand
for "there is none" and "it cannot be read", so that no rule meets a null or a NaN.
"""

import math

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.durations import DAY, MICROS, MONTH

NONE, UNREADABLE = math.inf, -math.inf
EARLIEST, LATEST = -1.0 * DAY * MICROS, 7_258_118_400.0 * MICROS  # 1970 in any zone, and 2200.
FIRST_REAL_TIME = 10 * 365 * DAY * MICROS
"""A log with earlier times counts them from its own start."""
HOUR = 3600.0 * MICROS
NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
MICROS_IN = {"ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "m": 6e7, "h": 3.6e9, "d": 8.64e10}
MICROS_IN |= {"w": 7.0 * DAY * MICROS, "mo": MONTH * MICROS}
MIN_MILLISECONDS = 1e11
"""As seconds this is the year 5138, and as milliseconds 1973."""

_YEAR_9999 = 253_370_678_400.0 * MICROS
_LAST_DAYS = (253_402_128_000.0 * MICROS, 253_402_387_200.0 * MICROS)
"""9999-12-31, in any zone."""
_NOT_A_TIME = -(2.0**63)
"""The integer behind NumPy's NaT."""
_QUARTER_HOUR = 900.0 * MICROS


def moment_of_number(number: Floats, unit: str | None) -> Floats:
    """Convert numbers to moments, where -1 means missing. Without a unit, each number's size decides its unit."""
    scale: Floats | float
    if unit:
        scale = MICROS_IN[unit]
    elif (number < MIN_MILLISECONDS).all():
        scale = MICROS_IN["s"]
    else:
        scale = np.select([number < MIN_MILLISECONDS, number < 1e14, number < 1e17], [1e6, 1e3, 1.0], 1e-3)
    none = (number == -1) | (number == _NOT_A_TIME)
    for name in [unit] if unit else ["s", "ms"]:
        none |= (number >= _LAST_DAYS[0] / MICROS_IN[name]) & (number <= _LAST_DAYS[1] / MICROS_IN[name])
    with np.errstate(over="ignore"):
        micros = np.rint(number * scale)
    return np.where(none, NONE, np.where((number >= 0) & (micros < LATEST), micros, UNREADABLE))


def delay_of_number(number: Floats, unit: str) -> Floats:
    with np.errstate(over="ignore"):
        micros = np.rint(number * MICROS_IN[unit])
    none = (number == -1) | (number == _NOT_A_TIME)
    return np.where(none, NONE, np.where(np.abs(micros) < LATEST, micros, UNREADABLE))


def click_of_moment(moment: Floats) -> Floats:
    return np.where((moment == NONE) | ((moment >= EARLIEST) & (moment < LATEST)), moment, UNREADABLE)


def delay_of_moment(click: Floats, moment: Floats) -> Floats:
    """The delay of a conversion at ``moment``. Placeholders such as 0, 1970-01-01 and 9999-12-31 mean none."""
    long_ago = (moment > UNREADABLE) & (moment < -EARLIEST) & (click > 365.0 * DAY * MICROS)
    is_midnight_somewhere = (moment < EARLIEST) | (np.rint(moment / _QUARTER_HOUR) * _QUARTER_HOUR == moment)
    far_off = (moment >= _YEAR_9999) | ((moment >= LATEST) & is_midnight_somewhere)
    none = far_off | ((moment == 0) & (click > 0)) | (long_ago & is_midnight_somewhere)
    # Without a usable click there is no delay, but the row must still count as a lost conversion.
    delay = np.subtract(moment, click, out=np.zeros(len(moment)), where=np.isfinite(click))
    return np.where(none, NONE, np.where((moment >= EARLIEST) & (moment < LATEST), delay, UNREADABLE))
