"""Delays that are written as text with their own units, such as ``26:30:00``, ``P1DT2H`` or ``Day 3``."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats
from convprob_spark.events.columns.text import only_where, trimmed
from convprob_spark.events.columns.values import numbers
from convprob_spark.events.times.rules import MICROS_IN

_AMOUNT = r"[0-9]{1,9}(?:\.[0-9]+)?"
_FORMS = (
    # A clock needs its seconds, since 12:30 may be hours and minutes, or minutes and seconds.
    r"(?:(?P<d>[0-9]{1,5})(?: days?,? | |\.))?(?P<h>[0-9]{1,6}):(?P<m>[0-5][0-9]):(?P<s>[0-5][0-9](?:\.[0-9]+)?)",
    rf"P(?:(?P<d>{_AMOUNT})D)?(?:T(?:(?P<h>{_AMOUNT})H)?(?:(?P<m>{_AMOUNT})M)?(?:(?P<s>{_AMOUNT})S)?)?",
    # An m alone may be months.
    rf"(?:(?P<d>{_AMOUNT}) ?d(?:ays?)?,? ?)?(?:(?P<h>{_AMOUNT}) ?h(?:ou)?r?s?,? ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?min(?:ute)?s?,? ?)?(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?",
    rf"(?:(?P<d>{_AMOUNT})d ?)?(?P<h>{_AMOUNT})h ?(?P<m>{_AMOUNT})m(?: ?(?P<s>{_AMOUNT})s)?",
    rf"(?P<m>{_AMOUNT})m ?(?P<s>{_AMOUNT})s",
    r"d(?:ay)?[ _]?(?P<d>[0-9]{1,4})",
)


def parse_delays(text: pa.Array) -> Floats:
    """Parse delays to microseconds. Text in no known form gives NaN."""
    text, micros = trimmed(text), np.full(len(text), np.nan)
    for form in _FORMS:
        match = pc.extract_regex(text, f"(?i)^{form}$")
        parts = [
            numbers(only_where(np.asarray(pc.not_equal(part, "").fill_null(False)), part)) * MICROS_IN[field.name]
            for field, part in zip(match.type, match.flatten(), strict=True)
        ]
        micros = np.where(np.isnan(parts).all(axis=0), micros, np.rint(np.nansum(parts, axis=0)))
    return micros
